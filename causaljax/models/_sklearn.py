"""A scikit-learn estimator as a learner for cross-fitting. It runs outside compiled code."""

import inspect
import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import logit

from causaljax._errors import DataError
from causaljax.core import CERTAIN
from causaljax.learners import Task


def is_estimator(value: Any) -> bool:
    methods = ("fit", "predict", "get_params")
    return not isinstance(value, type) and all(hasattr(value, name) for name in methods)


def is_classifier(estimator: Any) -> bool:
    from sklearn import base

    return bool(base.is_classifier(estimator))


@dataclass(frozen=True, eq=False)
class SklearnLearner:
    """A `Learner` that fits a copy of the estimator for each fold, and for an outcome each arm."""

    estimator: Any
    family: str

    on_host = True

    @property
    def names(self) -> tuple[str, ...]:
        return (type(_last_step(self.estimator)[1]).__name__,)

    def prepare(self, x: Any, task: Task) -> None:
        return None

    def fit(self, _: None, x: Any, task: Task, share: Any) -> list[Any]:
        y, weights, t = task.without(share)
        seed = zlib.crc32(share.tobytes()) // 2  # the folds come from the analysis's seed
        arms = [weights > 0] if t is None else [(weights > 0) & (t == arm) for arm in (0, 1)]
        return [self._fit(x[rows], y[rows], weights[rows], seed) for rows in arms]

    def out_of_fold(self, _: None, x: Any, fits: list[Any], shares: Any) -> tuple[Any, Any]:
        naturals = np.zeros((len(fits[0]), len(x)))
        for by_arm, share in zip(fits, shares, strict=True):
            if (rows := share > 0).any():
                naturals[:, rows] += share[rows] * [self._natural(fit, x[rows]) for fit in by_arm]
        return naturals[None], np.zeros(1, np.int32)

    def predict(self, _: None, x: Any, fits: list[Any]) -> Any:
        return np.mean([[self._natural(fit, x) for fit in by_arm] for by_arm in fits], axis=0)[None]

    def _fit(self, x: Any, y: Any, weights: Any, seed: int) -> Any:
        """Return a fitted copy, or the value of a constant response, which classifiers refuse."""
        from sklearn.base import clone

        if np.ptp(y) == 0:
            return float(y[0])
        own, options = clone(self.estimator), {}
        unseeded = (name for name, value in own.get_params().items() if value is None)
        own.set_params(**{name: seed for name in unseeded if name.endswith("random_state")})
        if np.ptp(weights) > 0:
            prefix, last = _last_step(own)
            if not {"sample_weight", "params"} & set(inspect.signature(last.fit).parameters):
                raise DataError(
                    f"{self.names[0]} takes no sample_weight, so it cannot serve weighted rows. "
                    "Use another learner."
                )
            options[f"{prefix}sample_weight"] = weights
        try:
            return own.fit(x, y, **options)
        except (ValueError, TypeError) as error:
            raise DataError(f"The learner {self.names[0]} cannot be fitted: {error}") from error

    @np.errstate(divide="ignore")
    def _natural(self, fit: Any, x: Any) -> Any:
        """Predict on the link's scale. A probability at or beyond 0 or 1 counts as certain."""
        if isinstance(fit, float):
            mean = np.full(len(x), fit)
        else:
            mean = fit.predict_proba(x)[:, 1] if is_classifier(fit) else np.ravel(fit.predict(x))
        mean = mean.astype(float)
        if self.family == "binomial":
            return np.clip(logit(np.clip(mean, 0, 1)), -CERTAIN, CERTAIN)
        return np.log(np.maximum(mean, 0)) if self.family == "poisson" else mean


def _last_step(estimator: Any) -> tuple[str, Any]:
    """Return a scikit-learn pipeline's last step, with the prefix that its arguments need."""
    steps = getattr(estimator, "steps", None)
    return (f"{steps[-1][0]}__", steps[-1][1]) if steps else ("", estimator)
