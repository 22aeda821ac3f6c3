"""One data set, as the pipeline sees it."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, Protocol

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
