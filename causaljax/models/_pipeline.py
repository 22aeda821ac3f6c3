"""From arrays to estimates: weights, then summaries. Every front door runs this."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from causaljax._errors import ConvergenceError
from causaljax.inference import _resample, _sandwich_with_extras
from causaljax.models._data import Data, Evidence
from causaljax.models._summaries import Summary
from causaljax.models._terms import Design
from causaljax.models._treatment import TreatmentModel


class Output(NamedTuple):
    """`estimates` is one vector for all the summaries; `found` holds what each returned."""

    estimates: Array
    fit: Any
    found: tuple[Any, ...]


@dataclass(frozen=True)
class Pipeline:
    """One fit of the treatment model, shared by every summary."""

    model: TreatmentModel
    summaries: tuple[Summary, ...] = ()

    @property
    def designs(self) -> tuple[Design, ...]:
        needed = [*self.model._designs, *(d for summary in self.summaries for d in summary.designs)]
        return tuple(dict.fromkeys(needed))

    @property
    def has_user_code(self) -> bool:
        return self.model._has_user_code or any(s.has_user_code for s in self.summaries)

    def fit(self, data: Data) -> Any:
        return self.model._fit(data, {})

    def summarise(self, fit: Any, data: Data) -> Output:
        computations = dict.fromkeys(summary.computation for summary in self.summaries)
        computed = {summary: summary.apply(fit, data) for summary in computations}
        found = tuple(computed[summary.computation] for summary in self.summaries)
        parts = [s.estimates(record) for s, record in zip(self.summaries, found, strict=True)]
        return Output(jnp.concatenate(parts), fit, found)

    def run(self, data: Data) -> Output:
        return self.summarise(self.fit(data), data)

    def linearise(self, data: Data, hold_scores: bool) -> tuple[Any, Output]:
        """The sandwich, and the run itself; `hold_scores` takes the fit as known."""
        held = self.fit(data) if hold_scores else None

        def estimates(weights: Array) -> tuple[Array, Output]:
            moved = data._replace(weights=weights)
            output = self.run(moved) if held is None else self.summarise(held, moved)
            return output.estimates, output

        return _sandwich_with_extras(estimates, data.weights, data.clusters)

    def draw(self, data: Data, key: Array) -> Array:
        """The estimates of one bootstrap draw."""
        weights = _resample(key, data.weights, data.clusters)
        return self.run(data._replace(weights=weights)).estimates

    def check_fit(self, fit: Any, evidence: Evidence) -> None:
        if fit.status:
            raise ConvergenceError(self.model._failure(fit, evidence))

    def check(self, output: Output, evidence: Evidence) -> None:
        """At a front door a failure is an error, which the part that failed explains."""
        self.check_fit(output.fit, evidence)
        for summary, found in zip(self.summaries, output.found, strict=True):
            if found.status:
                summary.raise_failure(output.fit, found, evidence)
