"""From the methods of a study to the jobs of a replicate, and the cells that those fill."""

import itertools
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np

from causaljax._errors import DataError, about, check_choice, listing, warn
from causaljax._runtime import root_key
from causaljax.core._calibration import disagreement
from causaljax.core._tilts import TILTS, Estimand, estimand_name
from causaljax.formulas._factors import Factor
from causaljax.formulas._terms import Design
from causaljax.frames._design import variables
from causaljax.frames._traced import drawn_column
from causaljax.inference._jackknife import check_jackknife_size
from causaljax.models._censoring import Censoring
from causaljax.models._minimax import Minimax
from causaljax.models._model import Model
from causaljax.models._statistic import Statistic
from causaljax.models._supplied import Supplied
from causaljax.models._user_model import UserModel, as_model
from causaljax.pipeline._analysis import Analysis, Options, OutcomeModel, as_analysis
from causaljax.pipeline._builder import (
    check_own_weights,
    contrast_of,
    estimator_of,
    for_incremental,
    options_beside_others,
    survival_designs,
    trim_bounds,
)
from causaljax.pipeline._estimators import Estimator
from causaljax.pipeline._examining import examined
from causaljax.pipeline._pipeline import Pipeline
from causaljax.pipeline._summaries import AnySummary, Contrast
from causaljax.pipeline._survival import Survival
from causaljax.pipeline._variance import (
    Variance,
    bootstrapped_in_version_0_1,
    choose_variance,
    variance_of_kind,
)
from causaljax.replicates._coding import Coding
from causaljax.replicates._footprint import ITSELF, users_parts
from causaljax.replicates._functions import FunctionJob
from causaljax.replicates._jobs import ModelJob
from causaljax.replicates._kept import Kept
from causaljax.replicates._potential_outcomes import Target
from causaljax.replicates._returned import Returned, check_returned, names_in
from causaljax.replicates._trials import Trial
from causaljax.simulation._arguments import as_list
from causaljax.simulation._cells import cells_of
from causaljax.simulation._design import StudyDesign
from causaljax.simulation._layout import COLUMNS, LABELS
from causaljax.simulation._pilot import Pilot
from causaljax.simulation._sample import Sample
from causaljax.simulation._specialising import is_function, with_matrices, with_parameters

Method = Model | Analysis | str | Sequence[Model | Analysis | str] | Callable[..., Any]

_OF_FOLLOW_UP = ("quantiles", "cause", "entry", "id", "period", "strategies")
# The options that describe the data or the truth, and so matter for a user's function too.
_OF_ANY_METHOD = (
    "target",
    "family",
    "scale",
    "weights",
    "frequency",
    "exposure",
    "treated",
    "level",
)


@dataclass
class Jobs:
    """What is gathered from the methods. `targets` says what each of the `cells` estimates."""

    cells: list[dict[str, str]] = field(default_factory=list)
    targets: list[Target] = field(default_factory=list)
    models: list[ModelJob] = field(default_factory=list)
    functions: list[FunctionJob] = field(default_factory=list)
    codings: list[Coding] = field(default_factory=list)
    levels: dict[Factor, tuple[Any, ...]] = field(default_factory=dict)
    intervals: bool = False
    returning_triples: list[FunctionJob] = field(default_factory=list)  # of the compiled ones
    first_calls: dict[int, Trial | None] = field(default_factory=dict)  # of the others, by cell
    own_labels: list[str] = field(default_factory=list)  # the names of users' estimates
    unlike: list[str] = field(default_factory=list)  # the cells of one analysis, if it has several

    def add_cell(self, target: Target, *labels: str) -> int:
        self.cells.append(dict(zip((*LABELS, "variance", "analysis"), labels, strict=True)))
        self.targets.append(target)
        return len(self.cells) - 1

    def position_of(self, coding: Coding) -> int:
        if coding not in self.codings:
            self.codings.append(coding)
        return self.codings.index(coding)

    def add_job(self, job: ModelJob, pilot: Pilot) -> None:
        pilot.check_covariates(job.pipeline)
        for factor, levels in pilot.levels(job.pipeline.designs).items():
            # Methods that drop different rows may see different levels.
            self.levels[factor] = type(levels)(dict.fromkeys(self.levels.get(factor, ()) + levels))
        self.intervals |= job.has_limits
        self.models.append(job)


@dataclass(frozen=True, kw_only=True)
class Methods:
    """The methods of a study, with the options of the call.

    With `varies`, the scenario has static parameters, or a method takes some. What "auto" means may
    then differ among its settings, so the cells' descriptions leave that out.
    """

    methods: Mapping[str, Method]
    targets: list[tuple[Estimand, list[Estimator | str]]]
    shared: Options
    design: StudyDesign = field(default_factory=StudyDesign)
    outcome_model: OutcomeModel | Mapping[str, OutcomeModel] = None
    keep: Sequence[str] = ()
    of_format_1: Collection[str] = ()
    grid: Collection[str] = ()
    largest_n: int = 0
    varies: bool = False
    parameters: Mapping[str, Any] = field(default_factory=dict)  # of a setting, for the methods
    of_methods: Collection[str] = ()  # the parameters that `draw` does not take
    # The names of the estimates that each function returns, if it returns several.
    names: dict[str, tuple[str, ...] | None] = field(default_factory=dict)

    def __post_init__(self) -> None:
        is_dict = isinstance(self.methods, Mapping)
        if not (is_dict and self.methods and all(isinstance(k, str) for k in self.methods)):
            raise DataError(
                "methods must be a dict from names to models, such as {'logistic': cj.GLM('x1')}."
            )
        for name in self.outcome_model if isinstance(self.outcome_model, Mapping) else ():
            check_choice("A key of outcome_model", name, self.methods)

    @property
    def defaults(self) -> Analysis:
        """The analysis of a method that has no model and sets no option, as a function does."""
        return Analysis(())._completed(self.shared)

    def users_code(self, name: str) -> dict[str, Any]:
        """Return what a method has of the user's own, by name, with what the call gives it."""
        if is_function(method := self.methods[name]):
            return {ITSELF: method} | users_parts([estimand for estimand, _ in self.targets])
        return users_parts(self._analyses(name, as_analysis(method, f"methods[{name!r}]")))

    def warn_of_unused_options(self) -> None:
        """Say which options of the call a function's author may wrongly expect it to get."""
        functions = [name for name, method in self.methods.items() if is_function(method)]
        given = {name: v for name, v in self.shared._non_default.items() if v is not None}
        if len(functions) == len(self.methods):
            unused = [name for name in given if name not in _OF_ANY_METHOD]
        else:
            unused = ["variance"] if given.get("variance") in ("bootstrap", "jackknife") else []
        if functions and unused:
            options = ", ".join(f"{name}={given[name]!r}" for name in unused)
            warn(
                f"{options} applies to the built-in methods alone. It does not apply to "
                f"{listing(functions)}: a function gets the data as they were drawn, and has only "
                "the standard error that it returns."
            )

    def jobs(self, sample: Sample, first_call: Callable[[FunctionJob], Trial | None]) -> Jobs:
        """`first_call` calls an uncompiled function, to learn the names of its estimates."""
        jobs = Jobs()
        for name, method in self.methods.items():
            if is_function(method):
                function = with_parameters(method, self.parameters, self.of_methods)
                self._add_function(jobs, name, function, sample, first_call)
            else:
                self._add_models(jobs, name, as_analysis(method, f"methods[{name!r}]"), sample)
        return jobs

    def _add_function(
        self,
        jobs: Jobs,
        name: str,
        function: Any,
        sample: Sample,
        first_call: Callable[[FunctionJob], Trial | None],
    ) -> None:
        shared, taken = self.defaults, COLUMNS | set(self.grid)
        pilot = Pilot.of(sample, self.design, shared, [])
        jobs.intervals |= _needs_limits(shared, pilot) and name not in self.of_format_1
        if shared.treated is not None:
            shared = sample.with_coded_arm(shared, self.design.treatments[-1])
        estimands = ["ATO"] if self.design.odds else [each for each, _ in self.targets]
        matrices = tuple(sample.matrices.items())
        job = FunctionJob(name, function, estimands[0], (), taken, shared.level, None, matrices)
        returned: list[Returned] = []
        if not job.is_uncompiled:
            self.names[name], returned = _traced_results(job, sample)
        elif name not in self.names:
            first = jobs.first_calls[len(jobs.cells)] = first_call(job)
            self.names[name] = None if first is None else names_in(first.value)
        if (names := self.names[name]) is not None and "estimand" not in job._asks_for:
            estimands = estimands[:1]
        for estimand in estimands:
            cells = []
            for own in names or [None]:
                label, target = _labelled(replace(shared, estimand=estimand), own, estimands, pilot)
                cells.append(jobs.add_cell(target, name, label, "function", "", ""))
            jobs.functions.append(replace(job, estimand=estimand, cells=tuple(cells), names=names))
        jobs.own_labels += names or ()
        jobs.intervals |= job.is_uncompiled  # since any replicate may return one
        for each in returned:
            check_returned(name, each.numbers)
            jobs.intervals |= "ci_low" in each.numbers or each.degrees is not None
        if any(each.third is not None for each in returned):
            jobs.returning_triples.append(jobs.functions[-1])

    def _add_models(self, jobs: Jobs, name: str, own: Analysis, sample: Sample) -> None:
        """Add a method's cells. Those with the same model and variance share one fit."""
        treatment = self.design.treatments[-1]
        as_given = [sample.with_coded_arm(a, treatment) for a in self._analyses(name, own)]
        bound = [with_parameters(each, self.parameters, self.of_methods) for each in as_given]
        first, *_ = analyses = [with_matrices(each, sample.matrices) for each in bound]
        models = [*first._models, *filter(None, [first._censoring])]
        designs = [design for model in models for design in model._designs]
        if not (self.design.is_marginal or self.design.event):
            designs += [design for each in analyses for design in contrast_of(each).designs]
        elif self.design.event and self.design.strategies is None:
            designs += [design for each in analyses for design in survival_designs(each)]
        pilot, is_old = Pilot.of(sample, self.design, first, designs), name in self.of_format_1
        _check_supplied(first, pilot)
        own_level = first.level != self.defaults.level
        has_limits = _needs_limits(first, pilot) or (own_level and first.variance is not None)
        groups: dict[tuple[Any, ...], dict[int, AnySummary]] = {}
        analyses = self._after_trial(name, analyses, pilot)
        estimands = list(dict.fromkeys(each.estimand for each in analyses))
        for analysis, given in zip(analyses, as_given, strict=False):
            estimator, model = estimator_of(analysis), analysis._models[0]
            estimator._check(analysis, self.largest_n)
            cells = list(cells_of(self.design, analysis, pilot))
            check_own_weights(analysis, cells[0].pipeline)
            jobs.unlike = jobs.unlike or [cell.label for cell in cells if cells[1:]]
            jobs.own_labels += [cell.name for cell in cells if cell.name is not None]
            for cell, (text, group) in itertools.product(cells, pilot.groups.items()):
                variance = self._variance(analysis, cell.pipeline, pilot.clusters_in(group), is_old)
                kind = "" if variance is None else variance.kind
                is_rough = isinstance(model, UserModel) and bool(model._roughness)
                is_tried = isinstance(model, Statistic) or is_rough
                is_open = self.varies and analysis.variance == "auto"
                described = self._describe(given, own, pilot, "" if is_open and is_tried else kind)
                if is_open and (is_tried or kind != "bootstrap"):
                    kind = "auto"
                label, target = cell.label, _target(analysis, pilot, group)
                if cell.name is not None:
                    label, target = _labelled(analysis, cell.name, estimands, pilot, group)
                labels = name, label + text, estimator._name, kind, described
                key = replace(cell.pipeline, summaries=()), variance, group, cell.apart
                number = jobs.add_cell(target, *labels)
                groups.setdefault(key, {})[number] = cell.pipeline.summary
        for (fits, variance, group, _), summaries in groups.items():
            job = ModelJob(
                method=name,
                pipeline=replace(fits, summaries=tuple(summaries.values())),
                variance=variance,
                cells=tuple(summaries),
                coding=jobs.position_of(pilot.coding),
                events=pilot.outcome.events,
                group=group,
                seed=own._given.get("seed"),
                trim=trim_bounds(first, fits.arms),
                target=first.target,
                scale=first.scale,
                level=first.level,
                has_limits=has_limits and not is_old,
                kept=self._kept(first, designs, pilot),
            )
            jobs.add_job(job, pilot)

    def _after_trial(self, name: str, analyses: list[Analysis], pilot: Pilot) -> list[Analysis]:
        """Try a user's own model or statistic on the first replicate, as `estimate` would."""
        first = analyses[0]
        model = first._models[0]
        if self.design.is_marginal or not isinstance(model, Statistic | UserModel):
            return analyses
        variance = "fixed" if estimator_of(first)._facts.given_scores else first.variance
        with about(f"methods[{name!r}]"):
            data = pilot.data(model._designs)
            model = model._for_estimand(first.estimand)
            model, notes = examined(model, data, variance, is_survey=first.weights is not None)
            for note in notes:
                warn(note)
        if isinstance(model, Statistic) and model._names and not model._asks_for("estimand"):
            analyses = [first]  # its names are its estimands
        return [replace(each, propensity=model) for each in analyses]

    def _kept(self, analysis: Analysis, designs: list[Design], pilot: Pilot) -> Kept | None:
        if not self.keep or isinstance(analysis._models[0], Statistic):
            return None
        if self.design.strategies is not None:
            raise DataError("keep= does not go with strategies=.")
        arms = 0 if self.design.is_marginal else pilot.arms[0]
        if "balance" in self.keep and not arms:
            raise DataError("keep='balance' does not go with a marginal model.")
        if "coef" in self.keep and arms != 2:
            raise DataError("keep='coef' is for two arms, and not for more or a marginal model.")
        treatment = pilot.coding.roles.treatment
        covariates = [
            d for d in designs if not d.is_given and treatment not in variables(d, pilot.columns)
        ]
        return Kept.of(self.keep, covariates, arms, _treated(analysis))

    def _analyses(self, name: str, own: Analysis) -> list[Analysis]:
        """Complete a method's analysis for each estimand and estimator. Its own options win."""
        given = self.outcome_model
        outcome_model = given.get(name) if isinstance(given, Mapping) else given
        options = replace(self.shared, outcome_model=outcome_model)
        targets = [pair for pair in self.targets if pair[0] == own.estimand] or self.targets
        analyses = [
            own._completed(
                options_beside_others(own, replace(options, estimand=estimand, estimator=estimator))
            )
            for estimand, estimators in targets
            for estimator in estimators
        ]
        if self.design.odds is not None:
            analyses = [for_incremental(analysis) for analysis in analyses]
        if not analyses[0]._models:
            raise DataError(f"methods[{name!r}] is an empty list. Give it a propensity model.")
        keys = [(estimand_name(each.estimand), estimator_of(each)) for each in analyses]
        is_own = isinstance(analyses[0]._models[0], Minimax | Statistic)
        if not (is_own or {"estimand", "estimator"} & own._given.keys()):
            as_list(keys, "estimators")
        return list(dict(zip(keys, analyses, strict=True)).values())

    def _variance(
        self, analysis: Analysis, pipeline: Pipeline, clusters: int | None, is_old: bool
    ) -> Variance | None:
        if analysis.variance is None:
            return None
        if isinstance(contrast := pipeline.summary.computation, Contrast | Survival):
            for note in filter(None, (contrast.on_validity(m._facts) for m in pipeline.models)):
                warn(note)
        if is_old and analysis.variance == "auto":
            kind = "bootstrap" if bootstrapped_in_version_0_1(pipeline.facts) else "sandwich"
            variance = variance_of_kind(kind, analysis, pipeline, clusters)
        else:
            variance = choose_variance(analysis, pipeline, clusters)
        if variance.kind == "jackknife":
            check_jackknife_size(clusters or self.largest_n)
        # A study keeps no influences, so cells that differ in nothing else can share their draws.
        return variance._replace(holds_scores=variance.kind == "fixed")

    def _describe(self, analysis: Analysis, own: Analysis, pilot: Pilot, variance: str) -> str:
        """Write out what decides a cell's values.

        A folder resumes only if this text is unchanged, so the order of its entries must stay.
        """
        design, contrast = self.design, contrast_of(analysis)
        outcome_model = contrast.outcome_model
        family = analysis.family if self.varies else pilot.outcome.family
        columns = ("weights", "cluster", "strata", "frequency", "exposure")
        options = {
            "outcome_model": outcome_model.terms
            if isinstance(outcome_model, Design)
            else outcome_model,
            "family": family if contrast.designs else None,
            "scale": analysis.scale,
            "draws": analysis.draws if variance == "bootstrap" else None,
            **{name: getattr(analysis, name) for name in (*columns, "cap")},
            "censoring": as_model(analysis.censoring, "censoring")
            if type(analysis._censoring) is Censoring
            else analysis.censoring,
            "by": design.by,
            "treated": analysis.treated,
            **{name: getattr(design, name) for name in ("model", "event", "times", "odds")},
            "treatment": None if design.treatment == "t" else design.treatment,
            **{name: getattr(design, name) for name in _OF_FOLLOW_UP},
            **{name: own._given.get(name) for name in ("level", "seed")},
        }
        elsewhere = (*options, "estimand", "estimator", "variance", "progress")
        options |= {name: v for name, v in analysis._non_default.items() if name not in elsewhere}
        models = [repr(model._for_estimand(analysis.estimand)) for model in analysis._models]
        return "; ".join([*models, *(f"{k}={v!r}" for k, v in options.items() if v is not None)])


def _check_supplied(analysis: Analysis, pilot: Pilot) -> None:
    """Warn of a column of scores that contradicts the treatment of the first replicate."""
    (model, *later), treated = analysis._models, _treated(analysis)
    if (
        not isinstance(model, Supplied)
        or later
        or pilot.arms != [2]
        or not pilot.coding.roles.independent
    ):
        return
    score, t = (
        drawn_column(pilot.columns, model.column),
        pilot.columns[pilot.coding.roles.treatment],
    )
    if how := disagreement(score, t == treated, np.ones(len(t))):
        warn(
            f"The scores in {model.column!r} disagree with the first replicate's treatments: {how}."
        )


def _needs_limits(analysis: Analysis, pilot: Pilot) -> bool:
    """Whether intervals may differ from the normal ones, so that the study has to store them."""
    grouped = analysis.cluster is not None or analysis.strata is not None
    unusual = grouped or pilot.outcome.events is not None or analysis.variance == "jackknife"
    return unusual and analysis.variance is not None


def _treated(analysis: Analysis) -> int:
    return 1 if analysis.treated is None else analysis.treated


def _target(analysis: Analysis, pilot: Pilot, group: float | None) -> Target:
    return Target(analysis.estimand, analysis.scale, pilot.coding.roles, _treated(analysis), group)


def _labelled(
    analysis: Analysis,
    name: str | None,
    estimands: Sequence[Estimand],
    pilot: Pilot,
    group: float | None = None,
) -> tuple[str, Target]:
    """Label the cell of a user's estimate, which may have a `name`, and say what it estimates."""
    target, estimand = _target(analysis, pilot, group), estimand_name(analysis.estimand)
    if name is None:
        return estimand, target
    if len(estimands) > 1:
        return f"{estimand}, {name}", target._replace(is_own=True)
    return name, target._replace(estimand=name) if name in TILTS else target._replace(is_own=True)


def _traced_results(job: FunctionJob, sample: Sample) -> tuple[Any, list[Returned]]:
    """Trace a compiled function, for the names and the form of what it returns."""
    found = []

    def trace(columns: dict[str, Any], key: Any) -> None:
        names = names_in(result := job.call_traced(columns, key))
        found.append((names, replace(job, names=names).read(result)))

    columns = dict.fromkeys(sample.numeric_columns(), np.zeros(len(sample.frame)))
    jax.eval_shape(trace, columns, root_key(0))
    return found[0]
