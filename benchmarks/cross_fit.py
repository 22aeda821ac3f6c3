"""Cross-fitted AIPW on one core, beside DoubleML's interactive model on the same folds."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

import causaljax as cj
from benchmarks.harness import installed, report, side_by_side, timed


def sample(rows: int, continuous: int, indicators: int) -> pd.DataFrame:
    """Curves, a product and a step, among columns that tell nothing. The ATE is 1."""
    random = np.random.default_rng(0)
    z = random.normal(size=(rows, continuous))
    levels = random.random((rows, indicators)) < np.geomspace(0.3, 0.005, indicators)
    t = random.logistic(size=rows) < np.sin(1.5 * z[:, 0]) + 0.3 * z[:, 1] * z[:, 2] - 0.5
    y = t * (1 + z[:, 2]) + z[:, 0] ** 2 + z[:, 1] * z[:, 3] + 2 * (z[:, 0] > 0.5)
    x = pd.DataFrame(np.column_stack([z, levels])).add_prefix("x")
    return x.assign(t=1 * t, y=y + random.normal(size=rows))


def peer(data: pd.DataFrame, folds: Any, classifier: Any, regressor: Any) -> Any:
    from doubleml import DoubleMLData, DoubleMLIRM

    model = DoubleMLIRM(
        DoubleMLData(data, "y", "t"),
        regressor,
        classifier,
        normalize_ipw=True,
        trimming_threshold=1e-12,
        draw_sample_splitting=False,
    )
    splits = [(np.flatnonzero(folds != k), np.flatnonzero(folds == k)) for k in range(5)]
    return model.set_sample_splitting(splits).fit()


def compare(job: str, data: pd.DataFrame, learners: Any, theirs: list[Any]) -> None:
    model = cj.CrossFit(list(data)[:-2], learners)

    def ours() -> cj.Result:
        return cj.estimate(data, "t", "y", model, progress=False)

    first, result = timed(ours), ours()
    other = peer(data, result.folds, *theirs)
    mine, seconds = side_by_side(ours, lambda: peer(data, result.folds, *theirs), rounds=3)
    note = (
        f"Estimates {result.estimate:.4f} (SE {result.se:.4f}) and {other.coef[0]:.4f} "
        f"({other.se[0]:.4f}) differ by {abs(result.estimate - other.coef[0]):.0e}."
    )
    shape = f"{len(data):,} × {data.shape[1] - 2}"
    report(f"{job}, {shape}", mine, "DoubleML", seconds, first - mine, note)


def main() -> None:
    from lightgbm import LGBMClassifier, LGBMRegressor
    from sklearn.linear_model import LinearRegression, LogisticRegression

    linear = [LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-10), LinearRegression()]
    options = {"n_estimators": 300, "num_leaves": 6, "max_bin": 63, "n_jobs": 1, "verbose": -1}
    trees = [LGBMClassifier(**options | {"n_estimators": 100}), LGBMRegressor(**options)]
    for data in (sample(1600, 4, 0), sample(5000, 20, 60)):
        compare("GLM learners", data, [cj.GLM(list(data)[:-2])], linear)
        compare("LightGBM learners", data, trees, trees)
        compare("our trees, its LightGBM", data, ["trees"], trees)
        compare("our defaults, its LightGBM", data, None, trees)
    compare("our defaults, its LightGBM", sample(100_000, 20, 30), None, trees)


if __name__ == "__main__" and all([installed("doubleml"), installed("lightgbm")]):
    warnings.simplefilter("ignore")
    main()
