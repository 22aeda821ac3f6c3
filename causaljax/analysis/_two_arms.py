"""The effect of a binary treatment: by one method, by several, or within subgroups."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from causaljax._errors import ConvergenceError, DataError, about, warn
from causaljax.analysis._call import frame_function, refuses_options_given_twice, single_analysis
from causaljax.analysis._side_by_side import in_each_group
from causaljax.analysis._statistic import run_statistic
from causaljax.analysis._steps import (
    advised,
    designs_of,
    notes_on_means,
    select,
    solve_outcome,
    trimmed,
    weighting_of,
)
from causaljax.core._tilts import Estimand
from causaljax.diagnostics._small_samples import on_contrast
from causaljax.explanations._scores import ARMS
from causaljax.frames._columns import as_frame
from causaljax.frames._levels import code_levels, code_two_arms
from causaljax.frames._rows import Removal, Roles, Rows
from causaljax.models._model import Model
from causaljax.models._statistic import Statistic
from causaljax.pipeline._analysis import Analysis, Options, OutcomeModel, Trim, as_analysis
from causaljax.pipeline._builder import estimator_of, options_beside_others, refuse_options
from causaljax.pipeline._estimators import Estimator
from causaljax.pipeline._summaries import Contrast
from causaljax.results._collection import ByColumns
from causaljax.results._comparison import Comparison
from causaljax.results._estimate import Estimate
from causaljax.results._labelled import Estimates
from causaljax.results._result import Result
from causaljax.results._stack import Stack
from causaljax.results._statistic import OwnEstimates
from causaljax.results._subgroups import of_separate_analyses, within_one_frame
from causaljax.results._weighting import TwoArmWeighting


@frame_function
@refuses_options_given_twice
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
) -> Result | Any:
    """Estimate the effect of a binary treatment.

    Args:
        treatment: The name of the treatment's column, which has two values.

    Returns:
        A `Result`: the effect with its standard error and interval, and the diagnostics of its
        weights. A `Statistic` gives one `Estimate`, or `Estimates` labelled by its own names.

    Raises:
        DataError: The data or an option cannot be used.
        ConvergenceError: A fit has no solution.
    """
    options = Options(
        estimand=estimand,
        estimator=estimator,
        outcome_model=outcome_model,
        censoring=censoring,
        target=target,
        family=family,
        scale=scale,
        variance=variance,
        weights=weights,
        cluster=cluster,
        strata=strata,
        frequency=frequency,
        exposure=exposure,
        treated=treated,
        missing=missing,
        trim=trim,
        cap=cap,
        level=level,
        draws=draws,
        seed=seed,
        progress=progress,
    )
    analysis = single_analysis(propensity, options, "cj.estimate")
    model = analysis._models[0]
    if isinstance(model, Statistic) and not model._asks_for("estimand"):
        refuse_options(analysis, ["estimand"], f"{model._label}, which has no such parameter")
    rows = select(analysis, data, designs_of(analysis), treatment=treatment, outcome=outcome)
    return _effect(analysis, rows)


def _effect(analysis: Analysis, rows: Rows) -> Estimate | OwnEstimates:
    if isinstance(analysis._models[0], Statistic):
        return run_statistic(analysis, rows)
    estimator_of(analysis)._check(analysis, len(rows))
    rows, arms = trimmed(analysis, rows, code_two_arms(rows, analysis.treated), ARMS)
    solved = solve_outcome(analysis, Contrast, rows, [arms], ARMS)
    events = solved.events
    few = events is not None and bool(events.allowing_for(solved.uncertainty.se[0]).few)
    notes = notes_on_means(solved, few, on_contrast)
    return advised(Result._from(weighting_of(TwoArmWeighting, solved, arms, notes)))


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
    options = Options(
        estimand=estimand,
        estimator=estimator,
        outcome_model=outcome_model,
        censoring=censoring,
        target=target,
        family=family,
        scale=scale,
        variance=variance,
        weights=weights,
        cluster=cluster,
        strata=strata,
        frequency=frequency,
        exposure=exposure,
        treated=treated,
        missing=missing,
        trim=trim,
        cap=cap,
        level=level,
        draws=draws,
        seed=seed,
        progress=progress,
    )
    methods, frame = _named(propensity, options), as_frame(data)
    designs = {name: designs_of(analysis) for name, analysis in methods.items()}
    rows: dict[str, Rows] = {}
    for name, analysis in methods.items():
        if name not in rows:
            alike = [key for key, other in methods.items() if _same_rows(analysis, other)]
            needed = [design for key in alike for design in designs[key]]
            selected = select(analysis, frame, needed, treatment=treatment, outcome=outcome)
            rows |= dict.fromkeys(alike, selected)
    results: dict[str, Estimate] = {}
    failures, names = {}, []
    for name, analysis in methods.items():
        with about(name):
            try:
                each = _by_name(_effect(analysis, rows[name]))
            except ConvergenceError as error:
                failures[name] = str(error)
                names.append(name)
                warn(str(error))
                continue
        own = {name if key is None else f"{name}: {key}": one for key, one in each.items()}
        results |= own
        names += own
    if not results:
        raise ConvergenceError(" ".join(f"{name}: {message}" for name, message in failures.items()))
    weightings = Stack({name: result._weighting for name, result in results.items()}, "model")
    return Comparison(results=results, failures=failures, _names=names, _weighting=weightings)


def _by_name(result: Estimate | OwnEstimates) -> dict[str | None, Estimate]:
    """List a statistic's estimates by their names. Any other result is one, with no name."""
    if isinstance(result, Estimate):
        return {None: result}
    return dict(zip(result._labels, result._each(), strict=True))


def _same_rows(*analyses: Analysis) -> bool:
    first, second = ((Roles.of(a, treatment=None), a.missing, a._censoring) for a in analyses)
    return first == second


def _named(methods: object, options: Options) -> dict[str, Analysis]:
    """Complete each method of a comparison, and give a name to those that are only listed."""

    def completed(method: object, argument: str) -> Analysis:
        own = as_analysis([method], argument)
        return single_analysis(own, options_beside_others(own, options), "cj.compare")

    if not isinstance(methods, Mapping | list | tuple) or not methods:
        raise DataError("propensity must be a dict of named models, or a list of models.")
    if isinstance(methods, Mapping):
        return {name: completed(each, f"propensity[{name!r}]") for name, each in methods.items()}
    listed = [completed(method, "Each propensity model") for method in methods]
    labels = [analysis._models[0]._label for analysis in listed]
    return {
        label if labels.count(label) == 1 else f"{label} {k + 1}": analysis
        for k, (label, analysis) in enumerate(zip(labels, listed, strict=True))
    }


@frame_function
@refuses_options_given_twice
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
) -> Estimates | Any:
    """Estimate the effect of a binary treatment in each subgroup, with every model refitted there.

    Args:
        by: The name of the column whose levels are the subgroups.

    Returns:
        The effects, as `Estimates` labelled by level. `result[level]` is that subgroup's whole
        `Result`, `result.contrast(a, b)` is the difference of two effects, and `result.test()`
        tests that all are equal. A subgroup whose ratio does not exist, for lack of events, is
        shown as not estimable. A `Statistic` with named estimates gives those `Estimates` for each,
        as `result[name]`.

    Raises:
        DataError: The data or an option cannot be used.
        ConvergenceError: A fit has no solution.
    """
    options = Options(
        estimand=estimand,
        estimator=estimator,
        outcome_model=outcome_model,
        censoring=censoring,
        target=target,
        family=family,
        scale=scale,
        variance=variance,
        weights=weights,
        cluster=cluster,
        strata=strata,
        frequency=frequency,
        exposure=exposure,
        treated=treated,
        missing=missing,
        trim=trim,
        cap=cap,
        level=level,
        draws=draws,
        seed=seed,
        progress=progress,
    )
    analysis = single_analysis(propensity, options, "cj.subgroups")
    if by is None:
        raise DataError("Name the subgroups' column with by=.")
    rows = select(analysis, data, designs_of(analysis), treatment=treatment, outcome=outcome, by=by)
    arms = code_two_arms(rows, analysis.treated)  # so that all groups have the same two arms
    groups = code_levels(rows, by, "group")
    outcomes = in_each_group(
        groups, lambda inside: _by_name(_effect(analysis, rows.without(Removal.ELSEWHERE, ~inside)))
    )
    if not isinstance(analysis._models[0], Statistic):
        return within_one_frame(rows, groups, arms, outcomes[None])
    each = {name: of_separate_analyses(groups, results) for name, results in outcomes.items()}
    return each[None] if None in each else ByColumns(each)
