"""From arrays to estimates: weights, then summaries. Every front door runs this."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from causaljax._errors import ConvergenceError
from causaljax.core import first_failure
from causaljax.inference import _sandwich_with_extras
from causaljax.learners import Runner
from causaljax.models._censoring import Censoring
from causaljax.models._composite import Steps
from causaljax.models._data import Data, Evidence, first_rows
from causaljax.models._learning import Learning, learn
from causaljax.models._summaries import Summary
from causaljax.models._terms import Design
from causaljax.models._treatment import TreatmentModel

_TOLERATED_IN_DRAWS = 0.5


class Output(NamedTuple):
    """`estimates` is one vector for all the summaries; `found` holds what each returned."""

    estimates: Any
    fit: Any
    found: tuple[Any, ...]
    followed: Any = None  # the censoring model's fit

    @property
    def statuses(self) -> Array:
        earlier = [fit.status for fit in (self.fit, self.followed) if fit is not None]
        return jnp.stack([first_failure(*earlier, found.status) for found in self.found])


class Support(NamedTuple):
    """What an interval needs beyond the variance. `sizes` has an entry for each summary."""

    degrees: Array
    copies: Array
    jackknife_mass: Array
    sizes: tuple[Array | None, ...]


@dataclass(frozen=True)
class Pipeline:
    """One fit of the treatment model, shared by every summary."""

    model: TreatmentModel
    summaries: tuple[Summary, ...] = ()
    censoring: Censoring | None = None
    arms: int = 2

    @property
    def weighting(self) -> TreatmentModel:
        """All that is fitted for the weights, to ask which variances hold. It is never run."""
        return self.model if self.censoring is None else Steps((self.model, self.censoring))

    @property
    def designs(self) -> tuple[Design, ...]:
        needed = [*self.weighting._designs, *(d for s in self.summaries for d in s.designs)]
        return tuple(dict.fromkeys(needed))

    @property
    def has_user_code(self) -> bool:
        return self.weighting._has_user_code or any(s.has_user_code for s in self.summaries)

    @property
    def cross_fits(self) -> bool:
        return bool(self.responses(exposed=False))

    @property
    def costly(self) -> bool:
        return self.weighting._costly or self.cross_fits

    def responses(self, exposed: bool) -> list[Learning]:
        """What is to be cross-fitted."""
        found = [Learning("propensity", self.model, "binomial")] * self.model._cross_fitted
        for by, family in dict.fromkeys(s.cross_fit for s in self.summaries if s.cross_fit):
            found += [Learning("outcome", by, family)]
            found += [Learning("exposure", by, "poisson")] * exposed
        if self.arms > 2:
            found = [each._replace(arm=arm) for each in found for arm in range(self.arms)]
        if self.censoring is not None and self.censoring._cross_fitted:
            found.append(Learning("censoring", self.censoring.parts[0], "binomial"))
        return found

    @property
    def held(self) -> "Pipeline":
        """What is left to compile once `learn` has run."""
        return replace(
            self,
            model=self.model._held,
            summaries=tuple(summary.held for summary in self.summaries),
            censoring=self.censoring and self.censoring._held,
        )

    def learn(self, data: Data, key: Array, run: Runner) -> tuple[Data, list[Learning]]:
        """Cross-fit what needs it, before anything else. The data then holds the predictions."""
        return learn(self.responses(data.exposure is not None), data, key, run, self.arms)

    def takes_zero_columns(self, design: Design) -> bool:
        return (
            design.role in ("linear", "penalised", "tree")
            and design not in self.weighting._exact_designs
        )

    def unpadded(self, output: Output, data: Data) -> Output:
        return output._replace(
            fit=self.model._unpadded(output.fit, data),
            found=tuple(first_rows(record, len(data.t)) for record in output.found),
            followed=self.censoring and self.censoring._unpadded(output.followed, data),
        )

    def fit(self, data: Data) -> tuple[Any, Any]:
        """Of the treatment, and of the censoring."""
        return self.model._fit(data, {}), self.censoring and self.censoring._fit(data, {})

    def summarise(self, data: Data, fit: Any, followed: Any = None) -> Output:
        data = data if followed is None else data._replace(factor=followed.factor)
        computations = dict.fromkeys(summary.computation for summary in self.summaries)
        computed = {summary: summary.apply(fit, data) for summary in computations}
        found = tuple(computed[summary.computation] for summary in self.summaries)
        parts = [s.estimates(record) for s, record in zip(self.summaries, found, strict=True)]
        return Output(jnp.concatenate(parts), fit, found, followed)

    def run(self, data: Data) -> Output:
        return self.summarise(data, *self.fit(data))

    def linearise(self, data: Data, hold_scores: bool) -> tuple[Any, Output]:
        """The sandwich, and the run itself; `hold_scores` takes the fits as known."""
        held = self.fit(data) if hold_scores else None

        def estimates(weights: Array) -> tuple[Array, Output]:
            moved = data._replace(weights=weights)
            output = self.run(moved) if held is None else self.summarise(moved, *held)
            return output.estimates, output

        return _sandwich_with_extras(estimates, data.weights, data.sampling)

    def refit(self, data: Data, weights: Array) -> tuple[Array, Array]:
        """The estimates and each summary's status under a bootstrap's or a jackknife's weights.

        Whether few enough rows lack counterparts is judged on the data, and not on each draw.
        """
        output = self.run(data._replace(weights=weights, tolerated=_TOLERATED_IN_DRAWS))
        return output.estimates, output.statuses

    def support(self, output: Output, data: Data) -> Support:
        sampling, weights = data.sampling, data.weights
        pairs = zip(self.summaries, output.found, strict=True)
        return Support(
            degrees=sampling.degrees(weights),
            copies=sampling.copies(weights),
            jackknife_mass=sampling.jackknife_mass(weights),
            sizes=tuple(summary.effective_sizes(found, data) for summary, found in pairs),
        )

    def check_fit(self, fit: Any, evidence: Evidence) -> None:
        if fit.status:
            raise ConvergenceError(self.model._failure(fit, evidence))

    def check(self, output: Output, evidence: Evidence) -> None:
        """At a front door a failure is an error, which the part that failed explains."""
        self.check_fit(output.fit, evidence)
        if self.censoring is not None and output.followed.status:
            raise ConvergenceError(self.censoring._failure(output.followed, evidence))
        for summary, found in zip(self.summaries, output.found, strict=True):
            if found.status:
                summary.raise_failure(output.fit, found, evidence)
