"""The front door for effects within subgroups."""

from collections.abc import Hashable
from typing import Any

from causaljax._errors import DataError, about
from causaljax.analysis._analysis import Analysis
from causaljax.analysis._door import front_door, gather
from causaljax.analysis._outcomes import select
from causaljax.analysis._weights import Trim
from causaljax.core import Estimand
from causaljax.frames import Roles, code_levels, code_treatment
from causaljax.models import Estimator, Model, OutcomeModel, as_model
from causaljax.results import ELSEWHERE, Estimates, by_subgroup


@front_door
def subgroups(
    data: Any,
    treatment: Hashable,
    outcome: Hashable,
    propensity: Model | Hashable,
    by: Hashable,
    *,
    estimand: Estimand = "ATE",
    estimator: Estimator | str = "auto",
    outcome_model: OutcomeModel = None,
    censoring: Model | Hashable | None = None,
    target: str = "population",
    family: str = "auto",
    scale: str = "difference",
    variance: str = "auto",
    weights: Hashable | None = None,
    cluster: Hashable | None = None,
    strata: Hashable | None = None,
    frequency: Hashable | None = None,
    exposure: Hashable | None = None,
    treated: Any = None,
    missing: str = "raise",
    trim: Trim = None,
    cap: float | None = None,
    level: float = 0.95,
    draws: int | None = None,
    seed: int = 0,
    progress: bool = True,
) -> Estimates:
    """Run `estimate` within each level of the column `by`, with every model refitted there.

    `result[level]` is that group's whole `Result`. `result.contrast(a, b)` is the difference of two
    effects, and `result.test()` tests that all are equal.
    """
    arguments = dict(locals())
    analysis = Analysis.of(arguments)
    if by is None:
        raise DataError("Name the subgroups' column with by=.")
    roles = gather(Roles, arguments)
    model = as_model(propensity, "propensity")
    rows = select(data, roles, analysis.designs(model), missing, analysis.censoring)
    code_treatment(rows.raw(treatment), treated)  # so that all groups have the same two arms
    groups, results = code_levels(rows, by, "group"), []
    for code, name in enumerate(groups.names):
        with about(f"Subgroup {name}"):
            results.append(analysis.run(rows.without(ELSEWHERE, groups.values != code), model))
    return by_subgroup(rows, groups, results)
