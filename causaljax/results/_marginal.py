"""A fitted marginal model, and its predictions."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import expit

from causaljax._errors import DataError, listing, warn
from causaljax._runtime import in_float64
from causaljax.engine._intervals import link_slope
from causaljax.frames._columns import Floats, as_frame
from causaljax.frames._design import Encoder, variables
from causaljax.frames._levels import find_level
from causaljax.frames._rows import Roles, Rows, complete_frame
from causaljax.results._estimate import Estimate, LimitKind
from causaljax.results._estimated import ByRegime, Estimated, Measure
from causaljax.results._labelled import Estimates
from causaljax.results._weighting import Weighting

# A family's mean, and the scale that is its link.
MEANS: dict[str, tuple[Callable[[Floats], Floats], str]] = {
    "gaussian": (np.positive, "difference"),
    "binomial": (expit, "log_odds_ratio"),
    "poisson": (np.exp, "log_rate_ratio"),
}


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class _PredictedMeans(Estimates):
    """Predicted means, whose intervals come from the linear predictor and so stay in range."""

    _index: Estimates
    _family: str

    def _one(self, at: int, against: int | None = None, scale: str = "difference") -> Estimate:
        one = super()._one(at, against, scale)
        if against is not None or self._family == "gaussian":
            return one
        mean, _ = MEANS[self._family]
        low, high = mean(np.array(self._index._one(at).ci))
        return one._with_limits(low, high, LimitKind.TRANSFORMED)


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class MarginalResult(Estimates):
    """The coefficients of a marginal model, as `Estimates`.

    They are on the logit scale for a binomial outcome, and on the log scale for a Poisson one.
    `test()` tests for no effect, which means that every regime has the same mean outcome.
    """

    _weighting: Weighting
    _encoder: Encoder
    _family: str

    @property
    def coef(self) -> "pd.Series[float]":
        """The coefficients, by term."""
        return self.estimate

    def predict(self, regimes: Any) -> Any:
        """Estimate the mean outcome if everyone followed each of some treatment regimes.

        Args:
            regimes: A data frame or a dict of columns, with a row for each regime and a column
                for each variable of the model. With one variable, its values are enough. Tuples
                also do: the treatments in order of time, then any covariates in the data's order.

        Returns:
            `Estimates`, each labelled by the regime's value or by the tuple of its values.
        """
        return self._predict(regimes)

    @in_float64
    def _predict(self, regimes: Any) -> Estimates:
        frame = self._regimes(regimes)
        design, (mean, scale) = self._encoder.design, MEANS[self._family]
        rows = Rows(frame, Roles(treatment=None), np.ones(len(frame), bool))
        x = self._encoder.transform_estimable(complete_frame(rows, [design]), self._fitted)
        labels = (
            pd.Index(frame.iloc[:, 0]) if frame.shape[1] == 1 else pd.MultiIndex.from_frame(frame)
        )
        measure = Measure.of_outcome(
            self._weighting.rows.roles, self._weighting.solved.pipeline.summary
        )
        linear = self._uncertainty.of(lambda coef: coef @ x.T, x)
        index = replace(self, _labels=labels, _values=x @ self._values, _uncertainty=linear)
        means = mean(index._values)
        return _PredictedMeans(
            _weighting=self._weighting,
            _estimated=Estimated(measure, ByRegime(tuple(frame))),
            _labels=labels,
            _values=means,
            _uncertainty=linear.of(mean, np.diag(1 / link_slope(scale, means))),
            _level=self._level,
            _index=index,
            _family=self._family,
        )

    def _regimes(self, given: Any) -> pd.DataFrame:
        rows = self._weighting.rows
        used = variables(self._encoder.design, rows.source.columns)
        names = [n for n in dict.fromkeys([*rows.roles.treatments, *rows.source]) if n in used]
        if isinstance(given, Mapping):
            if not any(map(np.ndim, given.values())):
                given = {name: [value] for name, value in given.items()}
        elif not hasattr(given, "columns"):
            values = given if np.ndim(given) else [given]
            if np.shape(values)[1:] == (len(names),):
                given = pd.DataFrame(list(values), columns=names)
            else:
                given = {names[0]: values}
        frame = as_frame(given).reset_index(drop=True)
        if absent := [name for name in names if name not in frame]:
            raise DataError(f"Each regime needs a value of {listing(absent)} too.")
        if not len(frame):
            raise DataError("Give at least one regime.")
        if unused := [name for name in frame if name not in names]:
            warn(f"The model has no {listing(unused)}, so no prediction depends on that.")
        for coded, *_ in self._weighting.treatments:
            if coded.levels and coded.name in names:
                noun = f"arm of {coded.name!r} named"
                arms = [find_level(level, coded.levels, noun) for level in frame[coded.name]]
                frame[coded.name] = [coded.levels[arm] for arm in arms]
        return frame.drop(columns=unused)

    @cached_property
    def _fitted(self) -> pd.DataFrame:
        return self._weighting.rows.frame([self._encoder.design])

    def _hypothesis(self) -> Floats:
        return self._effects

    @cached_property
    @in_float64
    def _effects(self) -> Floats:
        """The combinations of coefficients through which the treatments change the prediction."""
        fitted = self._fitted
        treatments = [name for name in self._weighting.rows.roles.treatments if name in fitted]
        alike = fitted.copy()
        for name in treatments:
            alike[name] = fitted[name].iloc[np.zeros(len(fitted), int)].set_axis(fitted.index)
        try:
            change = self._encoder.transform(fitted) - self._encoder.transform_new(alike, fitted)
        except DataError as error:
            raise DataError(f"There is no test of no effect. {error}") from None
        sizes = np.linalg.norm(change, axis=0)
        unit = change / np.where(sizes > 0, sizes, 1)
        spread, directions = np.linalg.eigh(unit.T @ unit)
        return directions.T[spread > 1e-10] * sizes


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class DoseResult(MarginalResult):
    """The marginal model of one dose. `details` holds the fit of the dose's density, as arrays."""

    details: Any

    def predict(self, doses: ArrayLike) -> pd.DataFrame:
        """Estimate the mean outcome if everyone had each of some doses.

        Args:
            doses: One dose or several.

        Returns:
            A row for each dose, with its `mean`, `ci_low` and `ci_high`.
        """
        return at_doses(self._predict, doses)


def at_doses(predict: Callable[[Any], Estimates], doses: ArrayLike) -> pd.DataFrame:
    table = predict(np.atleast_1d(np.asarray(doses, float))).to_frame()
    return table[["estimate", "ci_low", "ci_high"]].rename(columns={"estimate": "mean"})
