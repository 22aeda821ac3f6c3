"""One replicate: draw the data, and run every analysis on it."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from causaljax._errors import DataError
from causaljax.core import Estimand, Status, first_failure, needs_jax, require
from causaljax.frames import Levels, Roles, build_matrix, drawn_column
from causaljax.inference import _as_sampling
from causaljax.models import Data
from causaljax.results import Events, critical_value, interval
from causaljax.simulation._designs import StudyDesign
from causaljax.simulation._scenario import Columns, Scenario
from causaljax.simulation._stages import Computed, Fits, Found, ModelJob, Stage, plan_stages

_RETURNED = ("estimate", "se", "status")  # by a user's analysis function


class Cells(NamedTuple):
    """One entry for each combination of method, estimand and estimator.

    The limits are kept only in a study whose intervals need not be the normal ones.
    """

    estimate: Any
    se: Any
    status: Any
    failed_draws: Any
    ci_low: Any = None
    ci_high: Any = None


@dataclass(frozen=True)
class FunctionJob:
    """A user's own analysis, for one estimand."""

    function: Callable[..., Any]
    estimand: Estimand
    cells: tuple[int]


@dataclass(frozen=True, eq=False, kw_only=True)
class Replicate:
    """Everything that a worker needs to compute a replicate."""

    scenario: Scenario
    models: tuple[ModelJob, ...]
    functions: tuple[FunctionJob, ...]
    levels: Levels
    roles: Roles
    design: StudyDesign
    scale: str
    events: str | None
    level: float | None  # of the limits, if the study keeps them

    @property
    def costly(self) -> bool:
        return any(job.pipeline.costly or job.resamples for job in self.models)

    @property
    def has_user_code(self) -> bool:
        """In the methods. The scenario may be a user's too."""
        return any(job.pipeline.has_user_code for job in self.models)

    @property
    def draws_with_user_code(self) -> bool:
        built_in = str(getattr(self.scenario.draw, "__module__", "")).startswith("causaljax.")
        return bool(self.functions) or not built_in

    @cached_property
    def stages(self) -> list[Stage]:
        return plan_stages(self.models)

    def run(
        self, key: Array, n: int, parameters: dict[str, Array]
    ) -> tuple[Computed, dict[str, Array]]:
        """Every cell's result, and each method's scores."""
        data, found = self.draw(key, n, parameters)
        return self.analyse([stage.run for stage in self.stages], data, key, found)

    def draw(self, key: Array, n: int, parameters: dict[str, Array]) -> tuple[Data, Found]:
        """The data, and the results of the user's functions, which need its columns."""
        columns = self.scenario._columns(key, n, parameters)
        designs = {design for job in self.models for design in job.pipeline.designs}
        matrices = {d.key: build_matrix(d, columns, self.levels) for d in sorted(designs, key=repr)}
        found: Found = {job.cells: _run_function(job, columns) for job in self.functions}
        return self._data(columns, matrices), found

    def analyse(
        self, runs: Sequence[Callable[..., Any]], data: Data, key: Array, found: Found
    ) -> tuple[Computed, dict[str, Array]]:
        """Go through the stages, by a function or a compiled program for each."""
        fitted: Fits = {}
        for stage, run in zip(self.stages, runs, strict=True):
            more, fits = run(*stage.inputs(data, key, fitted))
            cells = [job.cells for job in stage.jobs]
            found = found | dict(zip(cells, more, strict=False))
            fitted |= zip(cells, fits, strict=False)
        traced = isinstance(data.t, jax.core.Tracer)
        join: Any = jnp.concatenate if traced else np.concatenate
        order = np.argsort(np.concatenate(list(found)))
        every = Computed(*(join(parts)[order] for parts in zip(*found.values(), strict=True)))
        scored = (job for job in reversed(self.models) if job.cells in fitted)
        return every, {job.method: fitted[job.cells].score for job in scored}

    def finish(self, computed: Computed) -> Cells:
        """On the host, which has the t distribution."""
        cells = Cells(*computed[:4])
        if self.level is None:
            return cells
        low, high = interval(cells.estimate, cells.se, self.level, computed.degrees)
        if self.events is not None:
            events = Events(self.events, self.scale, computed.means, computed.sizes)
            events = events.allowing_for(cells.se)
            limits = events.limits(critical_value(self.level, computed.degrees))
            low, high = np.where(events.few & (cells.status == 0), limits, (low, high))
        return cells._replace(ci_low=low, ci_high=high)

    def _data(self, columns: Columns, matrices: dict[str, Array]) -> Data:
        given = {
            role: drawn_column(columns, name)
            for role, name in vars(self.roles).items()
            if name is not None and role != "earlier"
        }
        t, y, design = given["treatment"], given["outcome"], self.design
        if design.shape is not None:
            t = jnp.stack([columns[name] for name in design.treatments], axis=1)
        elif design.treated >= 0:
            t = jnp.where(t == design.treated, 1, jnp.where(t == 1, design.treated, t))
        points = design.times or design.odds
        observed = None if design.censoring is None else 1.0 - jnp.isnan(y)
        weights = given.get("frequency", jnp.ones_like(given["treatment"]))
        if (each := given.get("weights")) is not None:
            weights *= each / jnp.average(each, weights=weights * (each > 0))
        sampling = _as_sampling(weights, *map(given.get, ("cluster", "strata", "frequency")))
        return Data(
            matrices=matrices,
            t=t,
            y=y if observed is None else jnp.where(observed == 1, y, 0),
            weights=weights,
            sampling=sampling,
            exposure=given.get("exposure"),
            observed=observed,
            event=given.get("event"),
            points=None if points is None else jnp.array(points),
            group=given.get("by"),
        )


def _run_function(job: FunctionJob, columns: Columns) -> Computed:
    asks = "estimand" in inspect.signature(job.function).parameters
    with needs_jax("An analysis function"):
        result = job.function(dict(columns), **({"estimand": job.estimand} if asks else {}))
    if hasattr(result, "estimate"):
        result = {name: getattr(result, name) for name in _RETURNED if hasattr(result, name)}
    elif not isinstance(result, dict):
        result = dict(
            zip(_RETURNED, result if isinstance(result, tuple) else (result,), strict=False)
        )
    values = {"se": jnp.nan, "status": 0} | result
    if set(values) != set(_RETURNED) or any(jnp.ndim(value) for value in values.values()):
        raise DataError(
            "An analysis function must return one number, or (estimate, se), or "
            "(estimate, se, status)."
        )
    estimate, se = (jnp.asarray(values[name], float)[None] for name in ("estimate", "se"))
    status = first_failure(
        jnp.asarray(values["status"], jnp.int32)[None],
        require(jnp.isfinite(estimate), Status.NOT_FINITE),
        require(jnp.isfinite(se) | ("se" not in result), Status.NO_VARIANCE),
    )
    return Computed.of(estimate, status, se=se)
