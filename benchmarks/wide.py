"""Logistic regression on wide and large designs, on one core, beside scikit-learn and glum."""

import warnings
from functools import partial
from typing import Any

import jax
import numpy as np

import causaljax as cj
from benchmarks.harness import installed, report, side_by_side, timed

TOLERANCE = 1e-10  # of the peers' mean gradient. Ours is tighter


def sklearn_fit(x: Any, t: Any) -> Any:
    from sklearn.linear_model import LogisticRegression

    model = LogisticRegression(C=np.inf, solver="newton-cholesky", tol=TOLERANCE).fit(x, t)
    return np.append(model.intercept_, model.coef_)


def glum_fit(x: Any, t: Any) -> Any:
    from glum import GeneralizedLinearRegressor

    model = GeneralizedLinearRegressor(family="binomial", alpha=0, gradient_tol=TOLERANCE).fit(x, t)
    return np.append(model.intercept_, model.coef_)


PEERS = {
    name: fit for name, fit in (("sklearn", sklearn_fit), ("glum", glum_fit)) if installed(name)
}


def compare(rows: int, columns: int) -> None:
    """Correlated columns, and a logit with an SD of about one."""
    random = np.random.default_rng(0)
    x = random.normal(size=(rows, columns)) + random.normal(size=(rows, 1)) / 2
    t = 1.0 * (random.logistic(size=rows) < x @ random.normal(size=columns) / columns**0.5 - 0.5)
    arrays = jax.device_put((np.column_stack([np.ones(rows), x]), t))

    def ours() -> Any:
        return np.asarray(cj.propensity.glm(*arrays).coef)

    first, works = timed(ours), [partial(fit, x, t) for fit in PEERS.values()]
    mine, *others = side_by_side(ours, *works, rounds=7)
    for peer, work, seconds in zip(PEERS, works, others, strict=True):
        note = f"Coefficients differ by {np.abs(work() - ours()).max():.0e}."
        report(f"logistic, {rows:,} × {columns}", mine, peer, seconds, first - mine, note)


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # the peers' own
    jax.config.update("jax_enable_x64", True)
    compare(5000, 80)
    compare(200_000, 50)
