"""What both versions of boosting take and return."""

from typing import Any, NamedTuple

from jax import Array

from causaljax._errors import check_between, check_count
from causaljax.core import Estimand
from causaljax.learners.trees._tree import Tree

BALANCE_RULES = ("ks.mean", "ks.max", "es.mean", "es.max")
RULES = (*BALANCE_RULES, "held_out")
LOSSES = ("logistic", "squared")
STRIDE = 25  # trees between two looks at the criterion
_SHARED_BINS = 256


class Growth(NamedTuple):
    """The options of `propensity.boosted_cart` that shape the trees and end their growth."""

    n_trees: int
    splits: int
    shrinkage: float
    min_leaf: float
    patience: int | None
    max_bins: int | str | None

    def check(self) -> None:
        check_count("n_trees", self.n_trees, most=1_000_000)
        check_count("splits", self.splits, most=63)
        check_between("shrinkage", self.shrinkage, 0, 2)
        check_between("min_leaf", self.min_leaf, 0, float("inf"))
        if self.patience is not None:
            check_count("patience", self.patience)
        if self.max_bins not in (None, "auto"):
            check_count("max_bins", self.max_bins, least=3)

    @property
    def shares_bins(self) -> bool:
        return self.max_bins == "auto"

    @property
    def looks(self) -> int:
        return -(-self.n_trees // STRIDE)

    def bins_each(self, rows: int) -> int:
        return min(_SHARED_BINS if self.shares_bins else int(self.max_bins or rows), rows)

    def wait(self, stop: "Stop") -> int:
        """How many trees may pass without a better criterion."""
        return min(self.patience or self.n_trees, self.n_trees) if stop.keeps_best else self.n_trees


class Stop(NamedTuple):
    """One of `RULES`: balance under an `estimand`'s weights, or the loss on the `held_out` weights.

    Unless it `keeps_best`, the criterion is only recorded.
    """

    rule: str
    keeps_best: bool = True
    estimand: Estimand = "ATE"
    held_out: Any = None


class Forest(NamedTuple):
    """`fitted` is what the `kept` trees predict. `path` is the criterion at each look."""

    fitted: Array
    kept: Array
    grown: Array
    path: Array
    intercept: Array
    trees: Tree
