"""Running a simulation study, and resuming one from its folder."""

import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from causaljax import _runtime
from causaljax._errors import (
    DataError,
    check_between,
    check_choice,
    check_count,
    listing,
    recording,
    warn,
)
from causaljax.core._status import Status
from causaljax.core._tilts import Estimand
from causaljax.formulas._terms import Terms
from causaljax.models._cox import Cox
from causaljax.models._model import Model
from causaljax.pipeline._analysis import Options, OutcomeModel, Trim, document_options
from causaljax.pipeline._strategy import Strategy
from causaljax.replicates._footprint import ITSELF
from causaljax.replicates._scenario import Scenario
from causaljax.simulation._arguments import (
    Estimators,
    as_list,
    check_batch,
    devices_by_method,
    kept_names,
    targets,
)
from causaljax.simulation._code_record import CodeRecord, StudyCode
from causaljax.simulation._design import StudyDesign
from causaljax.simulation._folder import Folder
from causaljax.simulation._methods import Method, Methods
from causaljax.simulation._plan import plan_study
from causaljax.simulation._precision import checked_precision
from causaljax.simulation._remote import check_executor
from causaljax.simulation._resuming import Resuming
from causaljax.simulation._running import run_study
from causaljax.simulation._settings import USUAL_SIZES, Grid, expand_grid, unused_by_draw
from causaljax.simulation._specialising import open_parameters
from causaljax.simulation._study import Study


@_runtime.in_float64
@document_options
@recording("cj.simulate")
def simulate(
    scenario: Scenario,
    methods: Mapping[str, Method],
    *,
    estimands: Sequence[Estimand] | Estimand | None = None,
    estimators: Estimators | Mapping[Estimand, Estimators] = "auto",
    outcome_model: OutcomeModel | Mapping[str, OutcomeModel] = None,
    n: Sequence[int] | int = USUAL_SIZES,
    replicates: int = 500,
    precision: Mapping[str, float] | None = None,
    grid: Grid | None = None,
    keep: Sequence[str] | str = (),
    seed: int = 0,
    family: str = "auto",
    scale: str = "difference",
    variance: str | None = None,
    weights: str | None = None,
    cluster: str | None = None,
    strata: str | None = None,
    frequency: str | None = None,
    exposure: str | None = None,
    target: str = "population",
    missing: str = "raise",
    trim: Trim = None,
    cap: float | None = None,
    censoring: Model | Cox | str | Sequence[Model | str] | None = None,
    by: str | None = None,
    treatment: str | Sequence[str] = "t",
    treated: int | None = None,
    model: Terms | None = None,
    event: str | None = None,
    times: Sequence[float] | float | None = None,
    quantiles: Sequence[float] | float | None = None,
    cause: int | None = None,
    entry: str | None = None,
    id: str | None = None,
    period: str | None = None,
    strategies: Mapping[str, int | str | Strategy] | None = None,
    odds: Sequence[float] | float | None = None,
    level: float = 0.95,
    draws: int | None = None,
    out: str | os.PathLike[str] | None = None,
    recompute: Sequence[str] | str = (),
    assume_unchanged: bool = False,
    executor: Any = None,
    batch_size: int | None = None,
    memory: float | None = None,
    device: str | Mapping[str, str] = "auto",
    progress: bool = True,
) -> Study:
    """Run every method on replicates of a scenario, and measure how each performs.

    Args:
        scenario: What to draw, and the true effects.
        methods: A dict of named methods. Each is a propensity specification, the name of a column
            of scores, an `Analysis`, whose options win over those given here, or a function. A
            function is compiled and gets a dict of columns, unless it is within `cj.uncompiled`.
            It returns an estimate, (estimate, se), (estimate, se, status), or a dict with some of
            those, `ci_low` and `ci_high`, and any numbers of its own. For several estimates it
            returns a dict of those by name. A `Statistic` is your own estimator with our variances.
        estimands: One estimand or several. The default is the ATE alone.
        estimators: The estimators for every estimand, or a dict from each estimand to its own.
            "augmentation" records AIPW's augmentation term.
        outcome_model: One outcome model for all methods, or a dict for some of them by name.
        n: The sample sizes.
        replicates: The number of replicates in each setting, or with `precision` the most.
        precision: The largest Monte Carlo SEs that are wanted, such as {"coverage": 0.005}. Each
            setting stops once all its methods have them.
        grid: A dict with values of the scenario's parameters, whose every combination is a setting,
            or a list with a dict for each setting. Either may have "n" in the place of `n`. A
            method whose function has a parameter of one of those names gets its value.
        keep: What to record of the built-in methods, as columns of the study's `replicates`:
            "ess" for effective sample sizes, "balance" for standardised mean differences, and
            "coef" for the propensity model's coefficients.
        seed: The seed of the data, and of each replicate's bootstrap draws and folds.
        variance: As for `Analysis`. The default, None, skips the standard errors.
        missing: "drop" leaves out the rows where a column that a method needs is NaN. With
            "raise", such a replicate fails.
        treated: The code of the treated arm, if that is not 1.
        censoring: A model of being observed, where the scenario's missing outcomes are NaN. For
            dropout it is as in `survival`, `per_protocol` or `marginal_model`.
        by: A column of subgroups, each analysed apart.
        treatment: The treatment's column, with arms coded 0, 1, …; or a list, for treatments over
            time. Each method is then a list of models.
        model: A marginal model, whose coefficients are then the estimates.
        event: The column of events, which makes y a time. The hazard ratio is then estimated.
        times: With `event`, the times at which risks and restricted means are compared.
        quantiles: With `event`, the risks whose times are compared, such as 0.5 for the median.
        cause: With competing events, which are numbered from 1, the one whose risk is wanted.
        entry: With `event`, the column of times of entry.
        id: For a per-protocol analysis, the column of people. n then counts rows, y is the event,
            and a row whose y is NaN is not in the data.
        period: For a per-protocol analysis, the column of periods, which `times` refers to.
        strategies: As for `per_protocol`. Each pair of them is compared.
        odds: Multipliers of the odds of treatment, for incremental effects.
        out: A folder for checkpoints and tables. The same call resumes it, and one with more
            replicates, methods, sample sizes or settings computes only what is missing. It is
            refused if your code has changed since, or a value that your code uses.
        recompute: The names of methods whose results in `out` are to be computed again, such as
            one that you have edited. The other methods keep theirs.
        assume_unchanged: Whether to keep the results in `out` although your code has changed, for
            an edit that cannot affect any of them.
        executor: A Dask client or a `concurrent.futures` executor. By default, all the cores
            of this machine.
        batch_size: How many replicates are computed at once. By default it is chosen from the
            device and `memory`.
        memory: The bytes that batches may use on each device.
        device: Where the methods run: "cpu", "gpu", or a dict that gives those for some methods by
            name. With "auto", each runs where it is projected to finish sooner.
        progress: Whether to show a bar, what is being compiled and what runs where, on standard
            error.

    Returns:
        The estimates of every replicate, with a summary of bias, variance and coverage.
    """
    check_count("replicates", replicates, most=10**9 - 1)
    if not isinstance(scenario, Scenario):
        raise DataError("scenario must be a cj.Scenario, such as cj.scenarios.orihara().")
    if batch_size is not None:
        check_count("batch_size", batch_size)
    if memory is not None:
        check_between("memory", memory, 0, float("inf"))
    if odds is not None and (estimands, estimators) != (None, "auto"):
        raise DataError("odds= does not go with estimands or estimators.")
    check_executor(executor)
    precision = None if precision is None else checked_precision(precision)
    folder = None if out is None else Folder(Path(out))
    of_format_1 = [] if folder is None else folder.methods_of_format_1()
    recomputed = as_list(recompute, "recompute") if recompute else []
    shared = Options(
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
    )
    design = StudyDesign(
        treatment=treatment if isinstance(treatment, str) else as_list(treatment, "treatment"),
        by=by,
        model=model,
        event="y" if event is None and strategies is not None else event,
        quantiles=None if quantiles is None else as_list(quantiles, "quantiles"),
        cause=cause,
        entry=entry,
        id=id,
        period=period,
        strategies=strategies,
        times=None if times is None else as_list(times, "times"),
        odds=None if odds is None else as_list(odds, "odds"),
    )
    holders = [methods, outcome_model, censoring]
    named = [pair for each in holders for pair in _parameters_in(each)]
    scenario = replace(scenario, _unused=unused_by_draw(scenario, dict(named)))
    settings, varied = expand_grid(scenario, {} if grid is None else grid, n)
    if batch_size is not None:
        check_batch(batch_size, max(setting.n for setting in settings))
    analyses = Methods(
        methods=methods,
        targets=targets(estimands, estimators),
        shared=shared,
        design=design,
        outcome_model=outcome_model,
        keep=kept_names(keep),
        of_format_1=[name for name in of_format_1 if name not in recomputed],
        grid=varied,
        of_methods=scenario._unused,
    )
    for name in recomputed:
        check_choice("A name in recompute", name, methods)
    analyses.warn_of_unused_options()
    options = {
        "announces": progress,
        "batch_size": batch_size,
        "memory": memory,
        "devices": devices_by_method(device, methods),
    }
    read_code = partial(_read_code, scenario, analyses)
    untried = None if folder is None else read_code()
    given = _given_to_methods(named, scenario._unused, varied)
    plan, resuming = plan_study(scenario, settings, analyses, seed, given), None
    if folder is not None and untried is not None:
        resuming = Resuming(
            folder=folder,
            recompute=recomputed,
            assume_unchanged=assume_unchanged,
            read_code=read_code,
            code=read_code().since(untried),
        )
    study = run_study(plan, int(replicates), precision, resuming, executor, options)
    _warn_of_failures(study)
    return study


def _parameters_in(option: Any) -> list[tuple[str, bool]]:
    listed = option.values() if isinstance(option, Mapping) else [option]
    return [pair for each in listed for pair in open_parameters(each)]


def _given_to_methods(
    named: list[tuple[str, bool]], unused: Collection[str], varied: Collection[str]
) -> set[str]:
    """A default may be there to ignore the setting, so it stands if the scenario has that name."""
    if kept := {n for n, needed in named if not needed and n in varied and n not in unused}:
        warn(
            f"A method has a default for {listing(sorted(kept))}, which the scenario takes too, so "
            "it keeps that default. For it to get each setting's value, remove the default."
        )
    return {name for name, needed in named if needed or name in unused}


def _read_code(scenario: Scenario, methods: Methods) -> StudyCode:
    # A plasmode's data stand for its fitted values, which another processor may round otherwise.
    draw = {ITSELF: scenario.draw} if scenario._data is None else {"data": scenario._data}
    records = {name: CodeRecord.of(methods.users_code(name)) for name in methods.methods}
    return StudyCode(CodeRecord.of(draw), records)


def _warn_of_failures(study: Study) -> None:
    table = study.replicates
    if failed := np.count_nonzero(table.status):
        crashed = table.replicate[table.status == Status.CRASHED].unique().tolist()
        named = f" Replicates {listing(crashed)} ended their processes." if crashed else ""
        warn(
            f"{failed:,} of {len(table):,} estimates failed, and the summary leaves them out."
            f"{named} See study.failures()."
        )
    if lost := np.sum(table.get("failed_draws", 0)):
        warn(
            f"{lost:,} bootstrap draws could not be fitted, and the standard errors use the rest. "
            "See the column failed_draws."
        )
