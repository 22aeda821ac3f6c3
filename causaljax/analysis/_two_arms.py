"""The effect of a binary treatment: by one method, by several, or within subgroups."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from causaljax._errors import ConvergenceError, DataError, about, warn
from causaljax.analysis._call import frame_function, requested, requested_beside_others
from causaljax.analysis._steps import (
    advised,
    designs_of,
    notes_on_means,
    select,
    solve_outcome,
    trimmed,
    weighting_of,
)
from causaljax.core import Estimand
from causaljax.explanations import ARMS
from causaljax.frames import Roles, Rows, as_frame, code_levels, code_two_arms
from causaljax.models import Model
from causaljax.pipeline import Analysis, Contrast, Estimator, OutcomeModel, Trim, estimator_of
from causaljax.results import ELSEWHERE, Comparison, Estimates, Result, Stack, by_subgroup


@frame_function
def estimate(
    data: Any,
    treatment: Hashable,
    outcome: Hashable,
    propensity: Model | Analysis | Hashable,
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
) -> Result:
    """Estimate the effect of a binary treatment.

    Args:
        treatment: The name of the treatment's column, which has two values.

    Returns:
        The effect with its standard error and interval, and the diagnostics of its weights.

    Raises:
        DataError: The data or an option cannot be used.
        ConvergenceError: A fit has no solution.
    """
    analysis = requested(propensity)
    rows = select(analysis, data, designs_of(analysis), treatment=treatment, outcome=outcome)
    return _effect(analysis, rows)


def _effect(analysis: Analysis, rows: Rows) -> Result:
    estimator_of(analysis)._check(analysis, len(rows))
    rows, arms = trimmed(analysis, rows, code_two_arms(rows, analysis.treated), ARMS)
    solved = solve_outcome(analysis, Contrast, rows, [arms], ARMS)
    events = solved.events
    few = events is not None and bool(events.allowing_for(solved.uncertainty.se[0]).few)
    return advised(
        Result._from(weighting_of(solved, arms, notes_on_means(solved, few, by_arm=True)))
    )


@frame_function
def compare(
    data: Any,
    treatment: Hashable,
    outcome: Hashable,
    propensity: Mapping[str, Model | Analysis | Hashable] | Sequence[Model | Analysis | Hashable],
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
) -> Comparison:
    """Estimate the effect of a binary treatment by each of several methods.

    `missing="drop"` removes the same rows for all the methods that share their weights, clusters,
    strata, frequencies, exposure and censoring model. A method with no solution is reported, and
    the results of the others stand.

    Args:
        propensity: A dict of named methods, or a list of methods. Each is a propensity model, the
            name of a column of scores, or an `Analysis`, whose options win over those given here.

    Returns:
        The methods side by side, with the whole `Result` of each.

    Raises:
        DataError: The data or an option cannot be used.
        ConvergenceError: A fit has no solution.
    """
    methods, frame = _named(propensity), as_frame(data)
    designs = {name: designs_of(analysis) for name, analysis in methods.items()}
    rows: dict[str, Rows] = {}
    for name, analysis in methods.items():
        if name not in rows:
            alike = [key for key, other in methods.items() if _same_rows(analysis, other)]
            needed = [design for key in alike for design in designs[key]]
            selected = select(analysis, frame, needed, treatment=treatment, outcome=outcome)
            rows |= dict.fromkeys(alike, selected)
    results, failures = {}, {}
    for name, analysis in methods.items():
        with about(name):
            try:
                results[name] = _effect(analysis, rows[name])
            except ConvergenceError as error:
                failures[name] = str(error)
                warn(str(error))
    if not results:
        raise ConvergenceError(" ".join(f"{name}: {message}" for name, message in failures.items()))
    weightings = Stack(results, "model")
    return Comparison(
        results=results, failures=failures, _names=list(methods), _weighting=weightings
    )


def _same_rows(*analyses: Analysis) -> bool:
    first, second = ((Roles.of(a, treatment=None), a.missing, a._censoring) for a in analyses)
    return first == second


def _named(methods: Any) -> dict[str, Analysis]:
    if not isinstance(methods, Mapping | list | tuple) or not methods:
        raise DataError("propensity must be a dict of named models, or a list of models.")
    if isinstance(methods, Mapping):
        return {k: requested_beside_others(m, f"propensity[{k!r}]") for k, m in methods.items()}
    listed = [requested_beside_others(method, "Each propensity model") for method in methods]
    labels = [analysis._models[0]._label for analysis in listed]
    return {
        label if labels.count(label) == 1 else f"{label} {k + 1}": analysis
        for k, (label, analysis) in enumerate(zip(labels, listed, strict=True))
    }


@frame_function
def subgroups(
    data: Any,
    treatment: Hashable,
    outcome: Hashable,
    propensity: Model | Analysis | Hashable,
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
    """Estimate the effect of a binary treatment in each subgroup, with every model refitted there.

    Args:
        by: The name of the column whose levels are the subgroups.

    Returns:
        The effects, labelled by level. `result[level]` is that subgroup's whole `Result`,
        `result.contrast(a, b)` is the difference of two effects, and `result.test()` tests that
        all are equal.

    Raises:
        DataError: The data or an option cannot be used.
        ConvergenceError: A fit has no solution.
    """
    analysis = requested(propensity)
    if by is None:
        raise DataError("Name the subgroups' column with by=.")
    rows = select(analysis, data, designs_of(analysis), treatment=treatment, outcome=outcome, by=by)
    code_two_arms(rows, analysis.treated)  # so that all groups have the same two arms
    groups, results = code_levels(rows, by, "group"), []
    for code, name in enumerate(groups.names):
        with about(f"Subgroup {name}"):
            results.append(_effect(analysis, rows.without(ELSEWHERE, groups.values != code)))
    return by_subgroup(rows, groups, results)
