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
    predicted: tuple[Array, ...]  # (2, n) for the outcome, and for an exposure
    status: Array

    def rows(self, chosen: Any) -> "Learned":
        logit, predicted = jax.tree.map(lambda values: values[..., chosen], self[:2])
        return Learned(logit, predicted, self.status)


class Data(NamedTuple):
    """`matrices` is keyed by `Design.key`.

    `tolerated` is the share of the target that may lack counterparts. `target_weights` are there
    if the interval is for the effect in these rows: no variance then moves the target.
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

    def padded(self, rows: int, matrices: Matrices, units: int = 0) -> "Data":
        """With copies of the first row that have no weight, beside matrices padded alike."""
        real = np.arange(rows) < len(self.t)
        source = np.arange(rows) * real
        return self._replace(
            matrices=matrices,
            t=self.t[source],
            y=self.y[source],
            weights=self.weights[source] * real,
            sampling=self.sampling.padded(max(rows, units)),
            exposure=None if self.exposure is None else self.exposure[source],
            target_weights=None
            if self.target_weights is None
            else self.target_weights[source] * real,
            learned=None if self.learned is None else self.learned.rows(source),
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

    def names(self, design: Design) -> list[str]:
        """The design's columns."""

    def labels(self, rows: Any) -> list[Any]:
        """The index labels of the rows in this mask."""

    def one_sided(self, designs: Iterable[Design] | None = None, among: Any = None) -> list[str]:
        """A phrase for each level, in these designs or else all, that only one arm has.

        With a mask, only the levels whose rows are all `among` those.
        """

    def constant_outcome(self, designs: Iterable[Design], arm: int) -> list[str]:
        """The levels within which an arm's outcome never varies."""
