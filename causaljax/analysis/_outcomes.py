"""The outcome at a front door, with the model of its gaps if it has one."""

from typing import Any, NamedTuple

from causaljax._errors import number
from causaljax.frames import (
    Floats,
    Outcome,
    Problem,
    Roles,
    Rows,
    as_frame,
    code_censored,
    code_outcome,
    select_rows,
)
from causaljax.models import Censoring, Design, Output


def select(
    data: Any,
    roles: Roles,
    designs: list[Design],
    missing: str,
    censoring: Censoring | None,
    later: list[Design] | None = None,
) -> Rows:
    """A censoring model, like the `later` designs, may use the treatment."""
    later = [*(later or ()), *(censoring._designs if censoring else ())]
    return select_rows(
        as_frame(data), roles, designs, missing, later=later, censored=bool(censoring)
    )


class Followed(NamedTuple):
    """`censoring` and `observed` are None if no outcome is missing."""

    outcome: Outcome
    censoring: Censoring | None = None
    observed: Floats | None = None

    @classmethod
    def of(
        cls,
        rows: Rows,
        t: Floats,
        censoring: Censoring | None,
        family: str,
        scale: str = "difference",
    ) -> "Followed":
        column, exposed = rows.column(rows.roles.outcome), rows.roles.exposure is not None
        if censoring is None:
            return cls(code_outcome(column, family, exposed=exposed, scale=scale))
        outcome, observed = code_censored(column, t, family, exposed=exposed, scale=scale)
        return cls(outcome) if observed.all() else cls(outcome, censoring, observed)

    def describe(self, output: Output, problem: Problem) -> str | None:
        if self.censoring is None:
            return None
        counts = problem.survey.counts
        return (
            f"{self.censoring._label}: {counts[~problem.observed].sum():,.0f} outcomes are "
            f"missing, and the others have weights up to {number(output.followed.factor.max())}"
        )

    def advice(self, output: Output, problem: Problem) -> str | None:
        if self.censoring is None or not output.followed.lost.any():
            return None
        return f"{self.censoring.describe_lost(output.followed, problem)} The estimate lacks them."
