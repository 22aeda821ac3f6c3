"""One data set as arrays, which is all that the models and estimators see of it."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from causaljax.core import TOLERATED
from causaljax.inference import _Sampling

Matrices = Mapping[str, Array]


class Learned(NamedTuple):
    """The predictions of cross-fitting, on their links' scales. Every variance holds them fixed."""

    logit: Array | None
    predicted: tuple[Array, ...]  # (arms, n) for the outcome, and again for any exposure
    observed: Array | None  # the logit of having an outcome
    status: Array

    def rows(self, chosen: Any) -> "Learned":
        logit, predicted, observed = jax.tree.map(lambda values: values[..., chosen], self[:3])
        return Learned(logit, predicted, observed, self.status)


class Data(NamedTuple):
    """The arrays of one analysis. Each has an entry for every row, unless its comment differs."""

    matrices: Matrices  # the design matrices, by `Design.key`
    t: Array  # the arm, coded from 0; for a marginal model, a column for each treatment
    y: Array  # the outcome, which is a time if there is an `event`
    weights: Array
    sampling: _Sampling = _Sampling()  # clusters, strata and frequencies
    exposure: Array | None = None
    tolerated: float = TOLERATED  # the share of the target population that may lack counterparts
    target_weights: Array | None = None  # with target="sample", a copy that no variance moves
    learned: Learned | None = None
    observed: Array | None = None  # 1 where the outcome is not missing
    factor: Array | None = None  # the weights for missing outcomes, which the pipeline fills in
    present: Array | None = None  # with dropout between steps, 1 at each step that a row reaches
    event: Array | None = None  # 1 for an event of the cause in question, and 2 for any other
    entry: Array | None = None  # the time after which a row is at risk
    person: Array | None = None  # with one row a person and period; `y` counts periods from 1
    prescribed: Array | None = None  # with those rows, a column of treatments for each strategy
    dropout: Any = None  # the fitted model of dropout over time, which the pipeline fills in
    points: Array | None = None  # the times, odds or gammas at which estimates are wanted
    quantiles: Any = None  # of the outcome, for sensitivity bounds, with the rows on the last axis
    ties: Array | None = None  # the random key that breaks ties in matching
    group: Array | None = None  # the subgroup, in a study

    @property
    def is_draw(self) -> Any:
        """Whether these are a bootstrap's or a jackknife's weights, and not the data's own."""
        return self.tolerated > TOLERATED

    def restricted_to(self, kept: Array) -> "Data":
        """Give the other rows no weight, and rescale the sampling weights to a mean of one."""
        weights, frequency = self.weights * kept, self.sampling.frequency
        counts = (weights > 0) * (1 if frequency is None else frequency[: len(weights)])
        total = weights.sum()
        return self._replace(weights=weights * (counts.sum() / (total + (total == 0))))

    def for_target(self, target: str) -> "Data":
        """For target="sample", fix the target population, so that no variance includes it."""
        return self._replace(target_weights=self.weights) if target == "sample" else self

    def padded(self, rows: int, matrices: Matrices, units: int = 0) -> "Data":
        """Extend the data to `rows` with weightless copies of its first row.

        `matrices` are the design matrices, already padded to that length.
        """
        real = np.arange(rows) < len(self.t)
        source = np.arange(rows) * real
        columns = {name: getattr(self, name) for name in _COLUMNS}
        return self._replace(
            **{name: values[source] for name, values in columns.items() if values is not None},
            matrices=matrices,
            weights=self.weights[source] * real,
            sampling=self.sampling.padded(max(rows, units)),
            target_weights=None
            if self.target_weights is None
            else self.target_weights[source] * real,
            quantiles=jax.tree.map(lambda values: values[..., source], self.quantiles),
            learned=None if self.learned is None else self.learned.rows(source),
        )


_COLUMNS = (
    "t",
    "y",
    "exposure",
    "observed",
    "present",
    "event",
    "entry",
    "person",
    "prescribed",
    "group",
)
_BY_ROW = (
    "logit",
    "score",
    "mean",
    "log_density",
    "row_weights",
    "target",
    "unpredicted",
    "separated",
    "factor",
    "lost",
    "alone",
    "log_numerator",
    "log_relative",
    "jump",
    "eligible",
    "by_step",
    "unmatched",
    "sets",
)


def first_rows(record: Any, count: int) -> Any:
    """Cut the rows of padding from the fields of a fit or an effect."""
    return _sliced(record, _BY_ROW, lambda values: values[..., :count])


def first_columns(fit: Any, count: int) -> Any:
    return _sliced(fit, ("coef", "relative_influence"), lambda values: values[:count])


def _sliced(record: Any, names: Iterable[str], cut: Callable[[Any], Any]) -> Any:
    held = {name: getattr(record, name) for name in names if name in record._fields}
    return record._replace(**{name: cut(v) for name, v in held.items() if v is not None})
