"""One data set, as the pipeline sees it."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, Protocol

from jax import Array

from causaljax.models._terms import Design

Matrices = Mapping[str, Array]


class Data(NamedTuple):
    """`matrices` is keyed by `Design.key`. `clusters` holds codes below the number of rows."""

    matrices: Matrices
    t: Array
    y: Array
    weights: Array
    clusters: Array | None = None


class Evidence(Protocol):
    """What a specification may consult to explain its failure in the user's own names."""

    @property
    def data(self) -> Data: ...

    def names(self, design: Design) -> list[str]:
        """The design's columns."""

    def labels(self, rows: Any) -> list[Any]:
        """The index labels of the rows in this mask."""

    def one_sided(self, designs: Iterable[Design]) -> list[str]:
        """A phrase for each level, in these designs, that only one arm has."""
