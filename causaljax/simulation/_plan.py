"""From the arguments of `simulate` to what a replicate computes, and the study's layout."""

import itertools
import math
import numbers
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeGuard

import numpy as np

from causaljax._errors import DataError, check_choice, check_count, check_keywords, listing, warn
from causaljax.core import Estimand, estimand_name, tilt_of
from causaljax.frames import (
    MOST_ARMS,
    Outcome,
    Roles,
    classify_outcome,
    code_frequency,
    drawn_column,
    find_levels,
    variables,
)
from causaljax.models import (
    Contrast,
    Estimator,
    Model,
    OutcomeModel,
    Pipeline,
    ScoreModel,
    Summary,
    Terms,
    Variance,
    as_censoring,
    as_estimator,
    as_model,
    choose_variance,
)
from causaljax.simulation._designs import StudyDesign, design_of
from causaljax.simulation._layout import LABELS, Layout
from causaljax.simulation._performance import MEASURES
from causaljax.simulation._replicate import FunctionJob, Replicate
from causaljax.simulation._scenario import Scenario
from causaljax.simulation._stages import ModelJob

Method = Model | str | Sequence[Model | str] | Callable[..., Any]
Estimators = Sequence[Estimator | str] | Estimator | str
_ROLES = ("weights", "cluster", "strata", "frequency", "exposure")
_OF_DESIGNS = ("censoring", "by", "treated", "model", "event", "times", "odds")
_RESERVED = {
    "n",
    "replicate",
    "replicates",
    "estimate",
    "se",
    "status",
    "failed",
    "failed_draws",
    "ci_low",
    "ci_high",
    "truth",
    *LABELS,
    *MEASURES,
}


def as_list(values: Any, option: str) -> list[Any]:
    """One value or several, with none repeated."""
    listed = (
        list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]
    )
    if not listed or any(value in listed[:k] for k, value in enumerate(listed)):
        raise DataError(f"{option} needs at least one value, and none twice.")
    return listed


def _is_function(method: Method) -> TypeGuard[Callable[..., Any]]:
    return callable(method) and not isinstance(method, Model)


def targets(
    estimands: Sequence[Estimand] | Estimand | None,
    estimators: Estimators | Mapping[Estimand, Estimators],
) -> list[tuple[Estimand, list[Estimator]]]:
    if isinstance(estimators, Mapping):
        if estimands is not None:
            raise DataError(
                "When estimators is a dict, its keys are the estimands: leave estimands out."
            )
        pairs = list(estimators.items())
    else:
        pairs = [
            (e, estimators) for e in as_list("ATE" if estimands is None else estimands, "estimands")
        ]
    for estimand, _ in pairs:
        tilt_of(estimand)
    if len({estimand_name(estimand) for estimand, _ in pairs}) < len(pairs):
        raise DataError(
            "Two estimands have one name. Define each tilt with `def` and its own name."
        )
    return [
        (
            estimand,
            as_list(
                [as_estimator(e, in_study=True) for e in as_list(listed, "estimators")],
                "estimators",
            ),
        )
        for estimand, listed in pairs
    ]


def expand_grid(scenario: Scenario, grid: Mapping[str, Sequence[float]]) -> list[dict[str, float]]:
    if clashing := sorted(_RESERVED & set(grid)):
        raise DataError(
            f"Rename the parameter {listing(clashing)}: the study's tables use that name."
        )
    try:
        check_keywords(scenario.draw, "draw", [*scenario.parameters, *grid])
    except TypeError as error:
        raise DataError(str(error)) from None
    axes = {name: [value] for name, value in scenario.parameters.items()}
    axes |= {name: as_list(values, f"grid[{name!r}]") for name, values in grid.items()}
    for name, values in axes.items():
        if not all(isinstance(value, numbers.Real) and math.isfinite(value) for value in values):
            raise DataError(
                f"The parameter {name!r} must hold finite numbers, not {listing(values)}."
            )
    return [
        dict(zip(axes, map(float, point), strict=True))
        for point in itertools.product(*axes.values())
    ]


def _check_covariates(pipeline: Pipeline, design: StudyDesign, roles: Roles) -> None:
    """A marginal or censoring model may use the treatments."""
    before = [] if design.shape else Pipeline(pipeline.model, pipeline.summaries).designs
    for each in pipeline.designs:
        ruled_out = {"y", roles.event, *(roles.treatments if each in before else ())}
        if used := [name for name in variables(each, design.pilot) if name in ruled_out]:
            role = "treatment" if used[0] in roles.treatments else "outcome"
            raise DataError(f"A term uses the {role} {used[0]!r}. Covariates cannot.")


@dataclass(frozen=True, kw_only=True)
class Plan:
    """The arguments of `simulate` that decide its results."""

    scenario: Scenario
    methods: Mapping[str, Method]
    targets: list[tuple[Estimand, list[Estimator]]]
    sizes: list[int]
    grid: Mapping[str, Sequence[float]] = field(default_factory=dict)
    outcome_model: OutcomeModel | Mapping[str, OutcomeModel] = None
    family: str = "auto"
    scale: str = "difference"
    variance: str | None = None
    weights: str | None = None
    cluster: str | None = None
    strata: str | None = None
    frequency: str | None = None
    exposure: str | None = None
    cap: float | None = None
    censoring: Model | str | None = None
    by: str | None = None
    treatment: str | Sequence[str] = "t"
    treated: int | None = None
    model: Terms | None = None
    event: str | None = None
    times: list[float] | None = None
    odds: list[float] | None = None
    draws: int | None = None
    level: float = 0.95
    seed: int = 0
    as_released: bool = False  # for a folder of format 1

    def make(self) -> tuple[Replicate, Layout]:
        if not isinstance(self.scenario, Scenario):
            raise DataError("scenario must be a cj.Scenario, such as cj.scenarios.orihara().")
        if not (
            isinstance(self.methods, Mapping)
            and self.methods
            and all(isinstance(k, str) for k in self.methods)
        ):
            raise DataError(
                "methods must be a dict from names to models, such as {'logistic': cj.GLM('x1')}."
            )
        for n in self.sizes:
            check_count("n", n, least=2)
        points = expand_grid(self.scenario, self.grid)
        pilot = self.scenario.sample(min(self.sizes), seed=self.seed, parameters=points[0])
        design = design_of(
            pilot,
            treatment=self.treatment,
            treated=self.treated,
            model=self.model,
            event=self.event,
            times=self.times,
            odds=self.odds,
            censoring=as_censoring(self.censoring),
        )
        roles = Roles(
            treatment=design.treatments[-1],
            earlier=tuple(design.treatments[:-1]),
            outcome="y",
            **{role: getattr(self, role) for role in (*_ROLES, "event", "by")},
        )
        columns = {name: drawn_column(dict(pilot), name) for name in roles.named()}
        if self.frequency is not None:
            code_frequency(columns[self.frequency])
        outcome = classify_outcome(
            (pilot.y if self.censoring is None else pilot.y.dropna()).to_numpy(),
            "y",
            self.family,
            exposed=self.exposure is not None,
            scale=self.scale,
        )
        outcome = outcome if self.event is None else outcome._replace(events="binomial")
        groups = [name for name in (self.strata, self.cluster) if name is not None]
        clusters = None if self.cluster is None else len(pilot[groups].drop_duplicates())
        models, functions, cells = self._jobs(design, outcome, clusters)
        unusual = bool(groups or outcome.events or self.variance == "jackknife")
        intervals = unusual and self.variance is not None and not self.as_released

        for job in models:
            _check_covariates(job.pipeline, design, roles)
        levels = find_levels((d for job in models for d in job.pipeline.designs), design.pilot)
        replicate = Replicate(
            scenario=self.scenario,
            models=models,
            functions=functions,
            levels=levels,
            roles=roles,
            design=replace(design, pilot={}),
            scale=self.scale,
            events=outcome.events,
            level=self.level if intervals else None,
        )
        truths = [self._truths(cells, point) for point in points]
        settings = [
            {"n": int(n), "parameters": point, "truth": truth}
            for n in self.sizes
            for point, truth in zip(points, truths, strict=True)
        ]
        layout = Layout(
            scenario=self.scenario.name,
            seed=int(self.seed),
            level=float(self.level),
            grid=list(self.grid),
            settings=settings,
            cells=cells,
            intervals=intervals,
        )
        return replicate, layout

    def _truths(self, cells: list[dict[str, str]], point: dict[str, float]) -> list[float | None]:
        truths = {
            name: self.scenario._truth(name, self.scale, point)
            for name in dict.fromkeys(cell["estimand"] for cell in cells)
        }
        return [
            None if cell["estimator"] == "augmentation" else truths[cell["estimand"]]
            for cell in cells
        ]

    def _jobs(
        self, design: StudyDesign, outcome: Outcome, clusters: int | None
    ) -> tuple[tuple[ModelJob, ...], tuple[FunctionJob, ...], list[dict[str, str]]]:
        """Cells whose fit and variance agree share one job, and so one fit."""
        shared: dict[tuple[Any, ...], dict[int, Summary]] = {}
        functions, cells = [], list[dict[str, str]]()
        given = {
            name: [
                as_model(each, f"methods[{name!r}]")
                for each in (method if isinstance(method, list | tuple) else [method])
            ]
            for name, method in self.methods.items()
            if not _is_function(method)
        }

        def add_cell(*labels: str) -> int:
            cells.append(dict(zip((*LABELS, "variance", "analysis"), labels, strict=True)))
            return len(cells) - 1

        for (name, method), (estimand, estimators) in itertools.product(
            self.methods.items(), self.targets
        ):
            if _is_function(method):
                cell = add_cell(name, estimand_name(estimand), "function", "", "")
                functions.append(FunctionJob(method, estimand, (cell,)))
                continue
            for contrast in self._contrasts(
                name, given[name][0], estimand, estimators, design, outcome
            ):
                each = design.cells(given[name], contrast)
                for own, (text, group) in itertools.product(each, self._groups(design).items()):
                    pipeline = Pipeline(own.model, (), design.censoring, max(design.arms[0], 2))
                    variance = self._variance(pipeline, contrast, own.summary, clusters)
                    kind = "" if variance is None else variance.kind
                    described = self._describe(
                        [m._for_estimand(estimand) for m in given[name]], contrast, kind
                    )
                    cell = add_cell(
                        name, own.label + text, contrast.estimator._name, kind, described
                    )
                    key = name, pipeline, variance, group, own.apart
                    shared.setdefault(key, {})[cell] = own.summary
        models = tuple(
            ModelJob(
                name,
                replace(pipeline, summaries=tuple(found.values())),
                variance,
                tuple(found),
                group,
            )
            for (name, pipeline, variance, group, _), found in shared.items()
        )
        if any(each.by._estimators for job in models for each in job.pipeline.responses(False)):
            raise DataError(
                "A study is compiled, so it cannot run a scikit-learn learner. Use the built-in "
                "learners, or call estimate on scenario.sample(n, replicate) in a loop."
            )
        return models, tuple(functions), cells

    def _contrasts(
        self,
        method: str,
        model: ScoreModel,
        estimand: Estimand,
        estimators: list[Estimator],
        design: StudyDesign,
        outcome: Outcome,
    ) -> Iterator[Contrast]:
        given, model = self._outcome_model(method), model._for_estimand(estimand)
        chosen = [e._beside(design.censoring)._with_outcome_model(given, model) for e in estimators]
        for estimator in as_list(chosen, "estimators"):
            estimator._check(estimand, max(self.sizes))
            yield Contrast(
                estimand=estimand,
                estimator=estimator,
                family=outcome.family,
                scale=self.scale,
                cap=self.cap,
                events=outcome.events,
            )

    def _groups(self, design: StudyDesign) -> dict[str, float | None]:
        """What each adds to a cell's label."""
        if self.by is None:
            return {"": None}
        if len(levels := np.unique(design.pilot[self.by])) > MOST_ARMS:
            raise DataError(f"by={self.by!r} has more than {MOST_ARMS} levels. Merge them in draw.")
        return {f", {self.by} = {level:g}": float(level) for level in levels}

    def _outcome_model(self, method: str) -> OutcomeModel:
        if not isinstance(self.outcome_model, Mapping):
            return self.outcome_model
        for name in self.outcome_model:
            check_choice("A key of outcome_model", name, self.methods)
        return self.outcome_model.get(method)

    def _variance(
        self, pipeline: Pipeline, contrast: Contrast, summary: Summary, clusters: int | None
    ) -> Variance | None:
        if self.variance is None:
            return None
        for model in filter(None, (pipeline.model, pipeline.censoring)):
            if note := contrast.estimator._on_validity(model):
                warn(note)
        variance = choose_variance(
            self.variance,
            pipeline.weighting,
            summary,
            draws=self.draws,
            clusters=clusters,
            as_released=self.as_released,
        )
        # A study keeps no influences, so cells that differ in nothing else can share their draws.
        return variance._replace(holds_scores=variance.kind == "fixed")

    def _describe(self, models: list[ScoreModel], contrast: Contrast, variance: str) -> str:
        options = {
            "outcome_model": contrast.estimator._cross_fit or contrast.designs[0].terms
            if contrast.estimator._takes_outcome_model
            else None,
            "family": contrast.family if contrast.designs else None,
            "scale": contrast.scale,
            "draws": self.draws if variance == "bootstrap" else None,
            **{name: getattr(self, name) for name in (*_ROLES, "cap", *_OF_DESIGNS)},
            "censoring": self.censoring and as_model(self.censoring, "censoring"),
            "treatment": None if self.treatment == "t" else self.treatment,
        }
        return "; ".join(
            [*map(repr, models), *(f"{k}={v!r}" for k, v in options.items() if v is not None)]
        )
