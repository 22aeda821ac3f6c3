"""The C++ kernel grows the trees of the JAX version. CI also runs this file under sanitizers."""

import functools
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit

import causaljax as cj
from causaljax.core._tilts import TILTS, TracedEstimand
from causaljax.learners.trees import _boosting, _native
from causaljax.learners.trees._boosting import predict_forest
from causaljax.learners.trees._growers import all_at_once
from causaljax.learners.trees._loop import boost_in_jax
from causaljax.learners.trees._native import kernel
from causaljax.learners.trees._options import Growth, Loss, Stop
from tests.helpers import quick_among

pytestmark = pytest.mark.usefixtures("x64")
needs_kernel = pytest.mark.skipif(isinstance(kernel(), str), reason=f"no kernel: {kernel()}")
for_accelerators = functools.partial(boost_in_jax, grower=all_at_once)
ROWS = 150
CASES = {
    "ks.mean": (Growth(80, 3, 0.1, 5, 25, "auto"), "binomial", 6),
    "ks.max": (Growth(60, 1, 0.2, 1, None, 7), "binomial", 6),
    "es.mean": (Growth(60, 9, 0.1, 2.5, None, None), "binomial", 6),
    "es.max": (Growth(60, 4, 0.1, 5, 25, 16), "binomial", 24),
    "held_out": (Growth(90, 2, 0.2, 5, 25, 32), "binomial", 6),
    "held_out squared": (Growth(90, 5, 0.2, 3, 25, "auto"), "gaussian", 24),
    "held_out counts": (Growth(90, 3, 0.2, 3, 20, 32), "poisson", 6),
}


def boost_natively(x, response, weights, valid, *, loss, **options):
    return _native.boost_natively(x, response, weights, [valid], losses=[loss], **options)[0]


def awkward(seed, width=6, loss="binomial", rows=ROWS):
    """Ties, a rare level, a constant and zeros; weights that are counts, or any, or zero."""
    random = np.random.default_rng(seed)
    x = random.normal(size=(rows, width))
    x[:, 1], x[:, 2], x[:, 3] = x[:, 1].round(), x[:, 2] > 1.3, seed % 2
    x[:, 5:] *= x[:, 5:] > 0.5
    signal = x[:, 0] * x[:, 1] + x[:, 2] + x[:, -1]
    noise = random.logistic(size=rows)
    response = 1.0 * (noise < signal) if loss == "binomial" else 1e3 * (5 + signal + noise)
    response = 1.0 * random.poisson(np.exp(signal / 2)) if loss == "poisson" else response
    weights = [np.ones(rows), random.poisson(1, rows), random.exponential(size=rows)][seed % 3]
    held = np.arange(rows) % 4 == 0
    return x, response, 1.0 * weights * ~held, 1.0 * weights * held


@functools.cache
def program(version, name):
    growth, loss, _ = CASES[name]

    def run(x, response, weights, held_out, tilt):
        stop = Stop(name.split()[0], estimand=TracedEstimand(tilt), held_out=held_out)
        chosen = Loss(loss)
        if name.startswith("held_out"):
            stop, chosen = stop._replace(stride=5), Loss(loss, offset=x[:, 4] / 4, damping=1)
        return version(x, response, weights, True, growth=growth, stop=stop, loss=chosen)

    return jax.jit(run)


@pytest.mark.extended
@needs_kernel
@pytest.mark.parametrize("name", quick_among(CASES, "ks.mean", "held_out counts"))
@settings(max_examples=30)
@given(seed=st.integers(0, 10**6), tilt=st.integers(0, len(TILTS) - 1), widest=st.integers(0, 2))
def test_all_versions_grow_the_same_trees(name, seed, tilt, widest):
    _, loss, width = CASES[name]
    data = awkward(seed, width, loss)
    kernel().causaljax_allow_instructions(widest)
    try:
        native, *in_jax = (
            jax.device_get(program(version, name)(*data, tilt))
            for version in (boost_natively, boost_in_jax, for_accelerators)
        )
    finally:
        kernel().causaljax_allow_instructions(2)
    for reference in in_jax:
        assert_same_forests(native, reference)


@needs_kernel
def test_forests_that_share_their_bins_are_those_grown_alone():
    x, y, weights, held = map(jax.numpy.asarray, awkward(5, loss="gaussian"))
    options = {"growth": Growth(40, 3, 0.2, 3, 10, 32), "stop": Stop("held_out", held_out=held)}
    losses = [Loss("gaussian", offset) for offset in (0 * y, np.nan * y, y / 2)]
    first, invalid, last = _boosting.boost(
        x, y, weights, [True, False, True], losses=losses, **options
    )
    assert invalid.grown == 0
    for forest, loss in ((first, losses[0]), (last, losses[2])):
        assert_same_forests(forest, boost_in_jax(x, y, weights, True, loss=loss, **options))


@needs_kernel
@pytest.mark.parametrize("column", [lambda z: z, lambda z: 1e9 + z, lambda z: np.round(z, 2) * -1])
def test_a_long_column_is_cut_where_sorting_it_says(column):
    """Values that share their leading bits, and zeros of both signs, must still be in order."""
    z = np.random.default_rng(0).normal(size=3000)
    x, growth = column(z)[:, None], Growth(1, 1, 1.0, 1, None, None)
    t = 1.0 * (x[:, 0] > np.quantile(x, 0.37))
    tree = boost_natively(x, t, t * 0 + 1, True, growth=growth, stop=Stop("ks.max"), loss=Loss())
    assert_array_equal(x[:, 0] > np.asarray(tree.trees.cut)[0, 0], t)


def assert_same_forests(first, second):
    assert_array_equal([first.kept, first.grown], [second.kept, second.grown])
    for part in ("leaf", "column", "cut"):
        assert_array_equal(getattr(first.trees, part), getattr(second.trees, part))
    for ours, theirs in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        assert_allclose(ours, theirs, rtol=1e-8, atol=1e-9)


@needs_kernel
def test_a_batch_whose_members_take_turns_grows_the_same_trees(monkeypatch):
    monkeypatch.setattr("causaljax.core._batches._FEWEST_LANES", 3)
    data = list(map(np.stack, zip(*map(awkward, range(8)), strict=True)))
    native, batched = (
        jax.vmap(program(version, "ks.mean"), (0, 0, 0, 0, None))(*data, 0)
        for version in (boost_natively, for_accelerators)
    )
    assert len(set(native.grown.tolist())) > 1
    assert_same_forests(native, batched)


def test_held_out_stopping_keeps_the_trees_with_the_least_loss_there():
    x, y, weights, held = awkward(3, loss="gaussian")
    growth, stop = Growth(200, 3, 0.2, 3, None, 32), Stop("held_out", held_out=held)
    found = jax.jit(
        lambda: _boosting.boost(
            x, y, weights, [True], growth=growth, stop=stop, losses=[Loss("gaussian")]
        )[0]
    )()
    after = jax.jit(lambda k: predict_forest(found.trees, k, found.intercept, x.T))
    losses = [held @ (y - after(k)) ** 2 for k in range(1, 201)]
    assert found.kept == 1 + np.argmin(losses) < 100
    assert_allclose(found.fitted, after(found.kept))


@needs_kernel
def test_batches_threads_padding_and_float32_give_the_same_fit():
    fit, sets = program(boost_natively, "ks.mean"), [awkward(seed) for seed in range(4)]
    expected = [fit(*data, 0).fitted for data in sets]
    batch = jax.vmap(fit, (0, 0, 0, 0, None))(*map(np.stack, zip(*sets, strict=True)), 0)
    assert_array_equal(batch.fitted, expected)

    def in_thread(data):
        with jax.enable_x64(True):
            return fit(*data, 0).fitted

    with ThreadPoolExecutor(4) as pool:
        assert_array_equal(list(pool.map(in_thread, sets * 3)), expected * 3)
    padded = [np.pad(part, (0, 9)) for part in sets[0]]
    assert_array_equal(fit(*padded, 0).fitted[:ROWS], expected[0])
    x, *vectors = sets[0]
    padded = [np.vstack([x, x[[0] * 9]]), *(np.pad(vector, (0, 9)) for vector in vectors)]
    assert_array_equal(fit(*padded, 0).fitted, np.append(expected[0], [expected[0][0]] * 9))
    single = fit(*(part.astype(np.float32) for part in sets[0]), 0).fitted
    assert single.dtype == np.float32
    assert_allclose(single, expected[0], atol=1e-5)


@needs_kernel
@pytest.mark.parametrize(("part", "value"), [(0, np.nan), (0, np.inf), (1, np.nan), (2, np.inf)])
def test_the_kernel_keeps_no_tree_of_input_that_was_not_checked(part, value):
    data = awkward(0)
    data[part][1] = value
    assert program(boost_natively, "ks.mean")(*data, 0).kept == 0


@needs_kernel
def test_more_bins_than_sixteen_bits_can_number():
    x, t, weights, _ = awkward(0, rows=60_000)
    growth = Growth(1, 1, 1.0, 10, None, None)
    tree = boost_natively(x, t, weights, True, growth=growth, stop=Stop("ks.max"), loss=Loss())
    residual = weights * (t - expit(tree.intercept))
    gains = []
    for column in x.T:
        values, rank = np.unique(column, return_inverse=True)
        sums, left = (np.bincount(rank, v, len(values)).cumsum() for v in (residual, weights))
        valid = (left >= 10) & (left <= left[-1] - 10)
        gains.append(
            np.max(sums[valid] ** 2 * left[-1] / (left * (left[-1] - left))[valid], initial=0)
        )
    assert_allclose(tree.trees.gain[0, 0], max(gains))


def test_without_the_kernel_a_long_fit_says_once_why_it_is_slow(monkeypatch):
    monkeypatch.setattr(_boosting, "kernel", lambda: "it was not built")
    _boosting._say_once.cache_clear()
    x, t, weights, _ = awkward(0)
    growth = Growth(20_000, 3, 0.1, 5, 25, "auto")
    fit = functools.partial(_boosting.boost, growth=growth, stop=Stop("ks.mean"), losses=[Loss()])
    with pytest.warns(cj.CausalWarning, match="slower without .* it was not built") as said:
        programs = [jax.jit(fit).lower(x[k:], t[k:], weights[k:], [True]) for k in (0, 1)]
    assert len(said) == 1
    assert "causaljax_boost" not in programs[0].as_text()
