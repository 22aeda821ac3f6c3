"""Running the pipeline of a data frame with its sandwich, as one program or in two stages.

Curves are read at many times and in several measures. So their first stage fits and differentiates
all that those share, once, and each reading is a second stage that starts from there.
"""

import threading
import weakref
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from causaljax._data import Data
from causaljax._runtime import physical_memory
from causaljax.core._programs import Work
from causaljax.core._replay import Linearisation, Recording
from causaljax.engine._programs import prepare
from causaljax.frames._columns import Floats
from causaljax.frames._problem import Problem
from causaljax.inference._sandwich import Sandwich, sandwich_with_extras
from causaljax.pipeline._pipeline import Output, Pipeline, Support
from causaljax.pipeline._survival import Groundwork, OverTime

_Fits = tuple[Any, Any, Groundwork[Any]]  # of the treatment and of censoring, and the groundwork
_SHARE_OF_MEMORY = 1 / 8  # that the first stages of all results may take
_HOLDERS: "weakref.WeakKeyDictionary[Lineariser, None]" = weakref.WeakKeyDictionary()
_LOCK = threading.Lock()

Linearised = tuple[Sandwich, Output, Support]


class _FirstStage(NamedTuple):
    recording: Recording
    kept: Linearisation[_Fits]


@dataclass(eq=False)
class Lineariser:
    """Runs one analysis, and then its other summaries. All their programs have the same `work`."""

    work: Work
    _kept: dict[Hashable, _FirstStage] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        """What is kept suits only the versions of this package and of JAX that made it."""
        return {"work": self.work, "_kept": {}}

    def run(self, pipeline: Pipeline, hold_scores: bool, problem: Problem) -> Linearised:
        """`hold_scores` takes the fits as known."""
        if _has_stages(pipeline):
            recording, kept = self._kept_or_fitted(pipeline, hold_scores, problem)
            second = partial(_second_stage, recording)
            results = prepare(second, pipeline, hold_scores, problem, self.work, kept)(kept)
        else:
            results = prepare(_at_once, pipeline, hold_scores, problem, self.work)()
        sandwich, output, support = jax.device_get(results)
        sandwich = sandwich._replace(influence=sandwich.influence[: len(problem.t)])
        return sandwich, pipeline.unpadded(output, problem.data), support

    def estimates(self, pipeline: Pipeline, problem: Problem) -> Floats:
        """Return the estimates alone, from the earliest first stage, which had all the rows."""
        fits = next((first.kept.value for first in self._kept.values()), None)
        return np.asarray(prepare(_estimates, pipeline, None, problem, self.work, fits)(fits))

    def _kept_or_fitted(
        self, pipeline: Pipeline, hold_scores: bool, problem: Problem
    ) -> _FirstStage:
        foundation = pipeline.with_summary(pipeline.summary.foundation)
        # The only other weights are these with zeros in the clusters that matching left out.
        key = foundation, hold_scores, np.count_nonzero(problem.data.weights)
        if (known := self._kept.get(key)) is not None:
            return known
        recording = Recording()
        first, second = partial(_first_stage, recording), partial(_second_stage, recording)
        compile_second = partial(prepare, second, pipeline, hold_scores, problem, self.work)
        timeless = problem.having(points=None)
        program = prepare(
            first, foundation, hold_scores, timeless, self.work, beside=compile_second
        )
        stage = self._kept[key] = _FirstStage(recording, program())
        _make_room_for(self)
        return stage


def _make_room_for(latest: Lineariser) -> None:
    """Many results, as of imputations, could fill the memory. The earliest then fit again."""
    with _LOCK:
        _HOLDERS[latest] = None
        room = _SHARE_OF_MEMORY * physical_memory()
        for holder in (latest, *[each for each in _HOLDERS if each is not latest][::-1]):
            kept = [stage.kept for stage in holder._kept.values()]
            room -= sum(leaf.nbytes for leaf in jax.tree.leaves(kept))
            if room < 0 and holder is not latest:
                holder._kept = {}
                del _HOLDERS[holder]


def _has_stages(pipeline: Pipeline) -> bool:
    """A user's function may have changed since a first stage, which would then not suit it."""
    return isinstance(pipeline.summary, OverTime) and not pipeline.facts.user_code


def _at_once(pipeline: Pipeline, hold_scores: bool, data: Data) -> Linearised:
    sandwich, output = pipeline.linearise(data, hold_scores)
    return sandwich, output, pipeline.support(output, data)


def _fitting(pipeline: Pipeline, hold_scores: bool, data: Data) -> Callable[[Array], _Fits]:
    """Return the first stage as a function of the row weights."""

    def fits(weights: Array) -> _Fits:
        moved = data._replace(weights=weights)
        fit, censoring_fit = pipeline.fit(data if hold_scores else moved)
        censored = pipeline.censored(moved, censoring_fit)
        return fit, censoring_fit, pipeline.summary.groundwork(fit, censored)

    return fits


def _first_stage(
    recording: Recording, pipeline: Pipeline, hold_scores: bool, data: Data
) -> Linearisation[_Fits]:
    return recording.keep(_fitting(pipeline, hold_scores, data), data.weights, inputs=data)


def _summarised(pipeline: Pipeline, data: Data, fits: _Fits) -> Output:
    fit, censoring_fit, groundwork = fits
    return pipeline.summarise(data._replace(groundwork=groundwork), fit, censoring_fit)


def _second_stage(
    recording: Recording,
    pipeline: Pipeline,
    hold_scores: bool,
    data: Data,
    kept: Linearisation[_Fits],
) -> Linearised:
    timeless = data._replace(points=None)
    fitting = _fitting(pipeline, hold_scores, timeless)
    fits = recording.replay(fitting, data.weights, timeless, kept)

    def estimates(weights: Array) -> tuple[Array, Output]:
        output = _summarised(pipeline, data, fits(weights))
        return output.estimates, output

    sandwich, output = sandwich_with_extras(estimates, data.weights, data.sampling)
    return sandwich, output, pipeline.support(output, data._replace(groundwork=kept.value[2]))


def _estimates(pipeline: Pipeline, _: None, data: Data, fits: _Fits | None) -> Array:
    return (pipeline.run(data) if fits is None else _summarised(pipeline, data, fits)).estimates
