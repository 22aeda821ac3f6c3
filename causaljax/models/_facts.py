"""The properties of an analysis that decide how it is compiled and which variances are valid."""

import operator
from collections.abc import Iterable
from functools import reduce
from typing import Any, NamedTuple

from causaljax.core._tilts import Estimand
from causaljax.devices._costs import Cost


class Facts(NamedTuple):
    """What a model or an estimator says of itself. Every default is the ordinary case.

    The facts of an analysis are those of its parts joined by `|`: whatever is true of any part is
    true of the whole. A field that holds text names the part concerned, for use in messages.
    """

    supplied: bool = False  # the scores come from a column, and nothing is estimated
    cross_fitted: bool = False  # the scores are predicted first, and every variance holds them
    refitted: bool = False  # neither of those, so that a variance can include the fit
    costs: tuple[Cost, ...] = ()  # of the fits that take as long as hundreds of logistic ones
    wide_as: int = 0  # its work for each row is like that of a design with so many columns
    balances: bool = False  # it is fitted to balance the covariates
    has_factor: bool = False  # the weights are the usual ones times the fit's `factor`
    scoreless: bool = False  # it gives weights alone, and its logits of zero stand for nothing
    prefers_bootstrap: bool = False  # the sandwich is valid in the limit, but covers less well
    given_scores: bool = False  # its variance is conditional on the scores, whatever they are
    user_code: bool = False  # it runs a user's function, which may ignore the row weights
    not_smooth: str = ""  # it has no derivative, so there is no sandwich
    sandwich_fails: str = ""  # it has a derivative, which can give the wrong variance
    resampling_fails: str = ""  # neither the bootstrap nor the jackknife is valid for it
    tilts: tuple[Estimand, ...] = ()  # a user's tilting functions, which may have jumps

    @property
    def costly(self) -> bool:
        return bool(self.costs)

    def __or__(self, other: "Facts") -> "Facts":
        pairs: Any = zip(self, other, strict=True)
        return Facts._make(a + b if isinstance(a, tuple) else a or b for a, b in pairs)


def joined(facts: Iterable[Facts]) -> Facts:
    return reduce(operator.or_, facts, Facts())


def estimand_facts(estimand: Estimand | None) -> Facts:
    """An estimand matters here only if it is a user's own tilting function."""
    return Facts(user_code=True, tilts=(estimand,)) if callable(estimand) else Facts()
