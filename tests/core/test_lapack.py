"""Batches of matrices, on which some versions of jaxlib wait for ever."""

import subprocess
import sys
from functools import partial

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import jaxlib.version
import numpy as np
import pytest
from numpy.testing import assert_allclose

from causaljax.core import _lapack

ROUTINES = {
    "solve": lambda a: jnp.linalg.solve(a, a[0] ** 2),
    "cholesky": jnp.linalg.cholesky,
    "eigh": jnp.linalg.eigvalsh,
    "eig": lambda a: jnp.linalg.eigvals(a).real.sort(),
    "svd": jnp.linalg.pinv,
    "qr": lambda a: jnp.linalg.qr(a)[0],
    "pivoted qr": lambda a: jax.scipy.linalg.qr(a, pivoting=True)[0],
    "schur": lambda a: jnp.diagonal(jax.scipy.linalg.schur(a)[0]).sort(),
    "tridiagonal": lambda a: jax.lax.linalg.tridiagonal_solve(
        a[0].at[0].set(0), 50 + a[1], a[2].at[-1].set(0), a
    ),
    "gradient": jax.grad(lambda a: jnp.linalg.slogdet(a)[1]),
}


@pytest.mark.parametrize("name", ROUTINES)
def test_a_batch_reaches_lapack_one_matrix_at_a_time_with_the_same_values(name, x64):
    roots = np.random.default_rng(0).normal(size=(2, 3, 5, 9))
    matrices, routine = roots @ roots.swapaxes(2, 3), ROUTINES[name]
    with jax.numpy_rank_promotion("allow"):
        batched = jax.jit(jax.vmap(jax.vmap(routine)))
        expected = [[routine(jnp.asarray(a)) for a in row] for row in matrices]
        assert_allclose(batched(matrices), expected, rtol=1e-10, atol=1e-12)
        calls = [c for c in batched.lower(matrices).as_text().splitlines() if "@lapack_" in c]
    assert calls
    if jaxlib.version.__version_info__ < _lapack._MENDED_IN:
        assert not any("2x3x" in call or "6x5x" in call for call in calls)


BEFORE_US = """
import jax, jax.numpy as jnp
jax.config.update("jax_enable_x64", True)
jnp.linalg.inv(jnp.ones((3, 2, 2)) + jnp.eye(2)).block_until_ready()
import causaljax as cj

def draw(key, n):
    z = jax.random.normal(key, (62, n))
    return {"t": z[0] < z[2] / 4, "y": z[1]} | {f"x{i}": z[2 + i] for i in range(60)}

def kernel_ridge(data, weights=1.0):
    kernel = jnp.exp(-((data["x0"][:, None] - data["x0"]) ** 2))
    y = weights * data["y"]
    fit = lambda ridge: jnp.linalg.solve(kernel + ridge * jnp.eye(250), y) @ data["t"]
    return jax.vmap(fit)(jnp.arange(1.0, 4)).sum() + jax.vmap(fit)(jnp.arange(5.0, 7)).sum()

scenario, model = cj.Scenario(draw, 0.0), cj.GLM([f"x{i}" for i in range(60)])
data = {name: jnp.asarray(values) for name, values in scenario.sample(250).items()}
"""
HUNG = {
    "a study": """
methods = {"wide": model, "kernel": kernel_ridge}
study = cj.simulate(scenario, methods, n=250, replicates=60, variance="auto", estimators="aipw")
assert study.complete""",
    "a user's own batches": """
draws = cj.inference.bootstrap(
    lambda w: kernel_ridge(data, w), jnp.ones(250), jax.random.key(0), draws=80, batch_size=4
)
assert draws.se > 0""",
}


@pytest.mark.slow
@pytest.mark.parametrize("name", HUNG)
def test_wide_batches_end_although_jax_was_started_first(name):
    run = partial(subprocess.run, capture_output=True, text=True, timeout=300)
    ended = run([sys.executable, "-c", BEFORE_US + HUNG[name]])
    assert not ended.returncode, ended.stderr
