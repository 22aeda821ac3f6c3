"""The treatment strategies of a target trial."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from causaljax._errors import DataError, check_count, check_name


@dataclass(frozen=True)
class Strategy:
    """A treatment strategy for `per_protocol`, which may leave some periods' treatment free.

    Where it is free, people do as they did in the data. They cannot deviate there, and that
    treatment adds nothing to their weight.

    Args:
        treatment: The treatment that it prescribes, or the name of a column that holds what it
            prescribes in each row. None is the natural course, in which every row is free.
        grace: The number of periods, from the first, in which a person is free until they have had
            the prescribed treatment. All who have not had it by then must have it in the next one.
        excused: The name of a yes-or-no column that marks the rows in which a deviation is allowed,
            such as those after a toxicity. It must be known before the period's treatment, and so
            be marked whether or not the person then deviates.

    >>> Strategy(1, grace=3)
    Strategy(treatment=1, grace=3, excused=None)
    """

    treatment: Any
    grace: int = 0
    excused: Hashable | None = None

    def __post_init__(self) -> None:
        check_count("grace", self.grace, 0)
        object.__setattr__(self, "grace", int(self.grace))
        if self.excused is not None:
            check_name(self.excused)
        if self.treatment is None and (self.grace or self.excused is not None):
            raise DataError(
                "The natural course prescribes nothing, so it has no grace period and no excuses."
            )
        if not (self.treatment is None or np.isscalar(self.treatment)):
            raise DataError("A strategy must be a treatment or the name of a column.")

    @property
    def _has_free_rows(self) -> bool:
        return self.treatment is None or self.grace > 0 or self.excused is not None


def as_strategies(strategies: Any, treatment: Any) -> dict[Hashable, Strategy]:
    """Check the argument `strategies`, in which a plain value stands for its `Strategy`."""
    if not isinstance(strategies, Mapping) or not strategies:
        raise DataError(
            "strategies must be a dict from names to treatments, to columns that hold the "
            "treatment prescribed for each row, or to cj.Strategy, such as {'never': 0, 'if ill': "
            "'rule', 'soon': cj.Strategy(1, grace=3)}."
        )
    checked = {}
    for label, rule in strategies.items():
        if not (isinstance(rule, Strategy) or np.isscalar(rule)):
            raise DataError(
                f"The strategy {label!r} must be a treatment or the name of a column, or a "
                "cj.Strategy. The natural course is cj.Strategy(None)."
            )
        checked[label] = own = rule if isinstance(rule, Strategy) else Strategy(rule)
        if own.excused == treatment or (
            isinstance(own.treatment, str) and own.treatment == treatment
        ):
            raise DataError(
                f"A strategy cannot be the treatment {treatment!r} itself, or be excused by it. It "
                "must be settled by what was known before the period's treatment. For the risk as "
                "it was, use cj.Strategy(None)."
            )
    return checked
