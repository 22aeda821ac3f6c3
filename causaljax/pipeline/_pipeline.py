"""The computation that every analysis and study runs: fit the scores, then summarise them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from causaljax._data import Data, WeightsOf
from causaljax._errors import ConvergenceError
from causaljax.core._padding import first_rows
from causaljax.core._status import Status, first_failure
from causaljax.devices._costs import CROSS_FITTING, MINIMAX, PARAMETRIC, Cost
from causaljax.explanations._evidence import Evidence
from causaljax.formulas._terms import Design
from causaljax.inference._sandwich import Sandwich, sandwich_with_extras
from causaljax.learners._cross_fitting import FoldRunner
from causaljax.models._censoring import BetweenPeriods, Censoring
from causaljax.models._cox import Cox
from causaljax.models._cross_fit import CrossFit, Predicted
from causaljax.models._facts import Facts, joined
from causaljax.models._minimax import Minimax
from causaljax.models._treatment import Fit, TreatmentModel
from causaljax.pipeline._cross_fitting import LearnedResponse, Learning, cross_fit_all
from causaljax.pipeline._minimax import with_minimax_weights
from causaljax.pipeline._summaries import AnySummary, Contrast


class Output(NamedTuple):
    """All that one run of a pipeline computes."""

    estimates: Any  # those of all the summaries, in one vector
    fit: Any  # of the treatment model
    found: tuple[Any, ...]  # what each summary's `apply` returned
    censoring_fit: Any = None

    @property
    def statuses(self) -> Array:
        """The status of each summary, which fails too if a fit did."""
        earlier = [fit.status for fit in (self.fit, self.censoring_fit) if fit is not None]
        return jnp.stack([first_failure(*earlier, found.status) for found in self.found])


class Support(NamedTuple):
    """What an interval needs beyond the variance."""

    degrees: Array  # of freedom
    copies: Array  # how many times each row or cluster was sampled
    jackknife_mass: Array
    sizes: tuple[Array | None, ...]  # each summary's `effective_sizes`
    bias: tuple[Array | None, ...]  # and its `bias_variance`


@dataclass(frozen=True)
class Pipeline:
    """A treatment model and any censoring model, fitted once and shared by all the summaries."""

    model: TreatmentModel
    summaries: tuple[AnySummary, ...] = ()
    censoring: Censoring | BetweenPeriods | Cox | None = None
    arms: int = 2

    @property
    def summary(self) -> Any:
        """Its only summary. A pipeline has several only in a study."""
        (only,) = self.summaries
        return only

    def with_summary(self, summary: AnySummary) -> "Pipeline":
        return replace(self, summaries=(summary,))

    @property
    def models(self) -> list[TreatmentModel]:
        return [self.model] if self.censoring is None else [self.model, self.censoring]

    @property
    def designs(self) -> tuple[Design, ...]:
        each = [*(m._designs for m in self.models), *(s.designs for s in self.summaries)]
        return tuple(dict.fromkeys(design for designs in each for design in designs))

    @cached_property
    def facts(self) -> Facts:
        return joined([*(m._facts for m in self.models), *(s.facts for s in self.summaries)])

    @property
    def cross_fits(self) -> bool:
        return bool(self.responses(exposed=False))

    @property
    def costly(self) -> bool:
        """Whether a run, with any cross-fitting before it, takes long."""
        return self.facts.costly or self.cross_fits

    @property
    def costs(self) -> tuple[Cost, ...]:
        """The fits of a run, with any cross-fitting before it."""
        learning = [CROSS_FITTING] * len(self.responses(exposed=False))
        if isinstance(self.model, Minimax):
            learning.append(MINIMAX)
        return PARAMETRIC, *self.without_learners().facts.costs, *learning

    def responses(self, exposed: bool) -> list[Learning]:
        """List what has to be cross-fitted. An `exposed` outcome's time at risk is learned too."""
        responses = []
        if isinstance(self.model, CrossFit):
            responses.append(Learning("propensity", self.model, "binomial"))
        for summary in (each.computation for each in self.summaries):
            if isinstance(summary, Contrast) and isinstance(summary.outcome_model, CrossFit):
                responses.append(Learning("outcome", summary.outcome_model, summary.family))
                if exposed:
                    responses.append(Learning("exposure", summary.outcome_model, "poisson"))
        responses = list(dict.fromkeys(responses))
        if self.arms > 2:
            responses = [replace(each, arm=arm) for each in responses for arm in range(self.arms)]
        for model in self.censoring.parts if isinstance(self.censoring, Censoring) else ():
            if isinstance(model, CrossFit):
                responses.append(Learning("censoring", model, "binomial"))
        return responses

    def learn(self, data: Data, key: Array, run: FoldRunner) -> tuple[Data, list[LearnedResponse]]:
        """Do any cross-fitting, which comes first. Return data that holds the predictions."""
        responses = self.responses(data.exposure is not None)
        data, done = cross_fit_all(responses, data, key, run, self.arms)
        if not (isinstance(self.model, Minimax) and self.summaries):
            return data, done
        estimands = [each.estimand for each in self.summaries if isinstance(each, Contrast)]
        censoring = self.without_learners().censoring
        return with_minimax_weights(data, done, estimands, censoring, key, run)

    @property
    def repeats(self) -> int:
        """How many times it is run, each with other folds: the most that any model asks for."""
        return max((each.by.repeats for each in self.responses(exposed=False)), default=1)

    def _data_for(self, summary: AnySummary, data: Data) -> Data:
        """Leave in the data only the minimax weights that go with one summary."""
        if data.learned is None or not data.learned.minimax:
            return data
        own = data.learned.minimax[self.summaries.index(summary)]
        return data._replace(learned=data.learned._replace(minimax=(own,)))

    def without_learners(self) -> "Pipeline":
        """Return what is left to compile after `learn`, which is the same for all learners."""
        model, censoring = self.model, self.censoring
        if censoring is not None and censoring._facts.cross_fitted:
            censoring = Censoring((Predicted(),))
        summaries = tuple(
            replace(s, outcome_model=Predicted())
            if isinstance(s, Contrast) and s.cross_fitted
            else s
            for s in self.summaries
        )
        model = Predicted() if model._facts.cross_fitted else model
        return Pipeline(model, summaries, censoring, self.arms)

    def unpadded(self, output: Output, data: Data) -> Output:
        return output._replace(
            fit=self.model._unpadded(output.fit, data),
            found=tuple(first_rows(record, len(data.t)) for record in output.found),
            censoring_fit=self.censoring and self.censoring._unpadded(output.censoring_fit, data),
        )

    def fit(self, data: Data) -> tuple[Any, Any]:
        """Fit the treatment model and any censoring model."""
        return self.model._fit(data, {}), self.censoring and self.censoring._fit(data, {})

    def censored(self, data: Data, censoring_fit: Any) -> Data:
        """Return the data with what any censoring model adds to it."""
        return data if self.censoring is None else self.censoring._applied(censoring_fit, data)

    def summarise(self, data: Data, fit: Any, censoring_fit: Any = None) -> Output:
        data = self.censored(data, censoring_fit)
        computations = dict.fromkeys(summary.computation for summary in self.summaries)
        computed = {
            summary: summary.apply(fit, self._data_for(summary, data)) for summary in computations
        }
        found = tuple(computed[summary.computation] for summary in self.summaries)
        parts = [s.estimates(record) for s, record in zip(self.summaries, found, strict=True)]
        return Output(jnp.concatenate(parts), fit, found, censoring_fit)

    def run(self, data: Data) -> Output:
        return self.summarise(data, *self.fit(data))

    def linearise(self, data: Data, hold_scores: bool) -> tuple[Sandwich, Output]:
        """Run it, and differentiate it for the sandwich. `hold_scores` takes the fits as known."""
        held = self.fit(data) if hold_scores else None

        def estimates(weights: Array) -> tuple[Array, Output]:
            moved = data._replace(weights=weights)
            output = self.run(moved) if held is None else self.summarise(moved, *held)
            return output.estimates, output

        return sandwich_with_extras(estimates, data.weights, data.sampling)

    def refit(self, data: Data, weights: Array) -> tuple[Array, Array]:
        """Return the estimates and statuses under a bootstrap's or a jackknife's weights."""
        output = self.run(data._replace(weights=weights, weights_of=WeightsOf.A_REFIT))
        return output.estimates, output.statuses

    def idle_rows(self, output: Output) -> list[Any]:
        """For each summary, the rows that it does not depend on, or None if there can be none."""
        if self.censoring is not None:  # every row informs that model
            return [None] * len(self.summaries)
        pairs = zip(self.summaries, output.found, strict=True)
        return [summary.idle_rows(output.fit, found) for summary, found in pairs]

    def support(self, output: Output, data: Data) -> Support:
        sampling, weights = data.sampling, data.weights
        pairs = list(zip(self.summaries, output.found, strict=True))
        return Support(
            degrees=sampling.degrees(weights),
            copies=sampling.copies(weights),
            jackknife_mass=sampling.jackknife_mass(weights),
            sizes=tuple(summary.effective_sizes(found, data) for summary, found in pairs),
            bias=tuple(s.bias_variance(found, self._data_for(s, data)) for s, found in pairs),
        )

    def check_fit(self, fit: Fit, evidence: Evidence) -> None:
        if fit.status:
            raise ConvergenceError(self.model._failure(fit, evidence))

    def check(self, output: Output, evidence: Evidence) -> None:
        """Turn a failed status into an error, which the part that failed explains."""
        self.check_fit(output.fit, evidence)
        if self.censoring is not None and output.censoring_fit.status:
            raise ConvergenceError(self.censoring._failure(output.censoring_fit, evidence))
        for summary, found in zip(self.summaries, output.found, strict=True):
            if found.status == Status.DROPOUT_WEIGHTS and isinstance(self.censoring, Cox):
                self.censoring._check_enough_left(evidence)
            if found.status:
                summary.raise_failure(output.fit, found, evidence)
