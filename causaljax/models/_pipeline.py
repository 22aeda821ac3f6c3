"""From arrays to estimates: weights, then summaries. Every front door runs this."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from causaljax._errors import ConvergenceError
from causaljax.core import first_failure
from causaljax.inference import _sandwich_with_extras
from causaljax.learners import Combined, Runner
from causaljax.models._data import Data, Evidence, Learned, first_rows
from causaljax.models._summaries import Summary
from causaljax.models._terms import Design
from causaljax.models._treatment import TreatmentModel
from causaljax.propensity import _as_scores

_TOLERATED_IN_DRAWS = 0.5


class Output(NamedTuple):
    """`estimates` is one vector for all the summaries; `found` holds what each returned."""

    estimates: Array
    fit: Any
    found: tuple[Any, ...]

    @property
    def statuses(self) -> Array:
        return jnp.stack([found.status for found in self.found])


class Support(NamedTuple):
    """What an interval needs beyond the variance. `sizes` has an entry for each summary."""

    degrees: Array
    copies: Array
    jackknife_mass: Array
    sizes: tuple[Array | None, ...]


class Learning(NamedTuple):
    """One cross-fitted response: `what` it is, by which specification, and what that found."""

    what: str
    by: Any
    family: str
    found: Combined
    widths: Any = None  # of the padded matrices, by key, which new rows must match

    def unpadded(self, rows: int, widths: dict[str, int]) -> "Learning":
        """Only the scores are predicted again, so only they keep their fits."""
        found = self.found._replace(
            natural=self.found.natural[:, :rows],
            folds=self.found.folds[:rows],
            fits=None if self.of_outcome else self.found.fits,
        )
        return self._replace(found=found, widths=widths)

    @property
    def names(self) -> list[str]:
        return self.by._learner_names(self.family, self.of_outcome)

    @property
    def scores(self) -> Any:
        return _as_scores(self.found)

    @property
    def of_outcome(self) -> bool:
        return self.what != "propensity"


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

    @property
    def cross_fits(self) -> bool:
        return bool(self.responses(exposed=False))

    @property
    def costly(self) -> bool:
        return self.model._costly or self.cross_fits

    def responses(self, exposed: bool) -> list[tuple[str, Any, str]]:
        """What is cross-fitted, by which specification, in which family."""
        found: list[Any] = [("propensity", self.model, "binomial")] * self.model._cross_fitted
        for by, family in dict.fromkeys(s.cross_fit for s in self.summaries if s.cross_fit):
            found += [("outcome", by, family)] + [("exposure", by, "poisson")] * exposed
        return found

    @property
    def held(self) -> "Pipeline":
        """What is left to compile once `learn` has run."""
        return Pipeline(self.model._held, tuple(summary.held for summary in self.summaries))

    def learn(self, data: Data, key: Array, run: Runner) -> tuple[Data, list[Learning]]:
        """Cross-fit what needs it, before anything else. The data then holds the predictions."""
        done, values = [], {"outcome": data.y, "exposure": data.exposure}
        for what, by, family in self.responses(data.exposure is not None):
            outcome = (values[what], family) if what in values else None
            done.append(Learning(what, by, family, by._learn(data, key, run, outcome)))
        if not done:
            return data, done
        learned = Learned(
            logit=None if done[0].of_outcome else done[0].found.natural[0],
            predicted=tuple(each.found.natural for each in done if each.of_outcome),
            status=first_failure(*(each.found.status for each in done)),
        )
        return data._replace(learned=learned), done

    def takes_zero_columns(self, design: Design) -> bool:
        return (
            design.role in ("linear", "penalised", "tree")
            and design not in self.model._exact_designs
        )

    def unpadded(self, output: Output, data: Data) -> Output:
        found = tuple(first_rows(record, len(data.t)) for record in output.found)
        return output._replace(fit=self.model._unpadded(output.fit, data), found=found)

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
        for summary, found in zip(self.summaries, output.found, strict=True):
            if found.status:
                summary.raise_failure(output.fit, found, evidence)
