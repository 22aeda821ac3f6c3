"""One data set, as the pipeline sees it."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np
from jax import Array

from causaljax.core import TOLERATED
from causaljax.inference import _Sampling
from causaljax.models._terms import Design

Matrices = Mapping[str, Array]


class Data(NamedTuple):
    """`matrices` is keyed by `Design.key`.

    `tolerated` is the share of the target that may lack counterparts.
    """

    matrices: Matrices
    t: Array
    y: Array
    weights: Array
    sampling: _Sampling = _Sampling()
    exposure: Array | None = None
    tolerated: float = TOLERATED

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
