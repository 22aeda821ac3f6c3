"""One data set, as the pipeline sees it."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jax import Array

from causaljax.core import TOLERATED
from causaljax.inference import _Sampling
from causaljax.models._terms import Design

Matrices = Mapping[str, Array]


class Learned(NamedTuple):
    """What cross-fitting predicted, which every variance holds fixed."""

    logit: Array | None
    predicted: tuple[Array, ...]  # (arms, n) for the outcome, and for an exposure
    observed: Array | None  # the logit of having an outcome
    status: Array

    def rows(self, chosen: Any) -> "Learned":
        logit, predicted, observed = jax.tree.map(lambda values: values[..., chosen], self[:3])
        return Learned(logit, predicted, observed, self.status)


class Data(NamedTuple):
    """`matrices` is keyed by `Design.key`. For a marginal model, `t` has a column for each step.

    `tolerated` is the share of the target that may lack counterparts. `target_weights` are there
    if the interval is for the effect in these rows: no variance then moves the target.
    `observed` marks the rows that have an outcome, and the pipeline fills in their `factor`. With
    `event`, y is a time. `points` are the times, odds or Γs that a summary is wanted at, and `held`
    what was fitted for it beforehand, with the rows last. `group` is for a study's subgroups.
    """

    matrices: Matrices
    t: Array
    y: Array
    weights: Array
    sampling: _Sampling = _Sampling()
    exposure: Array | None = None
    tolerated: float = TOLERATED
    target_weights: Array | None = None
    learned: Learned | None = None
    observed: Array | None = None
    factor: Array | None = None
    event: Array | None = None
    points: Array | None = None
    held: Any = None
    group: Array | None = None

    @property
    def is_draw(self) -> Any:
        """Whether the weights are a bootstrap's or a jackknife's, which may have more gaps."""
        return self.tolerated > TOLERATED

    def padded(self, rows: int, matrices: Matrices, units: int = 0) -> "Data":
        """With copies of the first row that have no weight, beside matrices padded alike."""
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
            held=jax.tree.map(lambda values: values[..., source], self.held),
            learned=None if self.learned is None else self.learned.rows(source),
        )


_COLUMNS = ("t", "y", "exposure", "observed", "event", "group")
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
)


def first_rows(record: Any, count: int) -> Any:
    """A fit or an effect, without its rows of padding."""
    return _sliced(record, _BY_ROW, lambda values: values[..., :count])


def first_columns(fit: Any, count: int) -> Any:
    return _sliced(fit, ("coef", "relative_influence"), lambda values: values[:count])


def _sliced(record: Any, names: Iterable[str], cut: Callable[[Any], Any]) -> Any:
    held = {name: getattr(record, name) for name in names if name in record._fields}
    return record._replace(**{name: cut(v) for name, v in held.items() if v is not None})


class Evidence(Protocol):
    """What a specification may consult to explain its failure in the user's own names."""

    @property
    def data(self) -> Data: ...

    @property
    def arms(self) -> tuple[str, ...]:
        """Their names, in the order of their codes."""

    def of_step(self, step: int) -> "Evidence":
        """With that one of a sequence of treatments."""

    def of_censoring(self) -> "Evidence":
        """With the missing and the observed rows as its arms."""

    def names(self, design: Design) -> list[str]:
        """The design's columns."""

    def labels(self, rows: Any) -> list[Any]:
        """The index labels of the rows in this mask."""

    def one_sided(self, designs: Iterable[Design] | None = None, among: Any = None) -> list[str]:
        """A phrase for each level, in these designs or else all, that an arm lacks.

        With a mask, only the levels whose rows are all `among` those.
        """

    def constant_outcome(self, designs: Iterable[Design], arm: int) -> list[str]:
        """The levels within which an arm's outcome never varies."""
