"""Summaries: the second stage of a pipeline, which turns fitted scores into estimates."""

import abc
import math
from dataclasses import dataclass, replace
from typing import Any, Generic, NamedTuple, NoReturn, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from causaljax._data import Data
from causaljax._errors import ConvergenceError, DataError, NoEstimateError
from causaljax.core._status import Status, first_failure
from causaljax.core._tilts import Estimand
from causaljax.effects._effect import Effect
from causaljax.effects._sensitivity import hidden_weights, mean_bounds
from causaljax.explanations._evidence import Evidence
from causaljax.explanations._outcome_models import outcome_advice, outcome_failure
from causaljax.explanations._scores import (
    raise_for_counterparts,
    raise_for_weights,
    undefined_scale,
)
from causaljax.formulas._terms import Design
from causaljax.inference._sampling import arm_sizes
from causaljax.models._cross_fit import Predicted
from causaljax.models._facts import Facts, estimand_facts
from causaljax.models._statistic import StatisticFit
from causaljax.models._treatment import ScoreFit
from causaljax.models._user_model import OwnWeights
from causaljax.pipeline._estimators import Augmentation, Estimator, as_estimator

ItsFit = TypeVar("ItsFit")  # what the treatment model gives a summary
Found = TypeVar("Found")  # what the summary computes from that
Kind = TypeVar("Kind", bound="Contrast")


class Summary(abc.ABC, Generic[ItsFit, Found]):
    """What is estimated from the fitted scores. A subclass is a frozen record of its options."""

    @property
    @abc.abstractmethod
    def designs(self) -> tuple[Design, ...]:
        """The design matrices that it needs."""

    @abc.abstractmethod
    def apply(self, fit: ItsFit, data: Data) -> Found:
        """Compute it, as a NamedTuple that has a `status` and `row_weights` among its fields."""

    @abc.abstractmethod
    def estimates(self, found: Found) -> Array:
        """Take the vector of estimates from what `apply` found. Variances are for this vector."""

    @abc.abstractmethod
    def raise_failure(self, fit: ItsFit, found: Found, evidence: Evidence) -> NoReturn:
        """Raise an error that says why the status is not OK, and what the user can do."""

    @property
    def facts(self) -> Facts:
        return Facts()

    @property
    def computation(self) -> "AnySummary":
        """The summary whose `apply` it reads. Summaries that agree in this are computed once."""
        return self

    def effective_sizes(self, found: Found, data: Data) -> Array | None:
        """For an outcome that counts events: how many rows, or how much time, each arm is worth."""
        return None

    def bias_variance(self, found: Found, data: Data) -> Array | None:
        """What is added to the variance of its one estimate to allow for bias, if anything."""
        return None

    def compared_means(self, found: Found) -> Array | None:
        """The two means that its one estimate compares, if that is what it does."""
        return None

    def idle_rows(self, fit: ItsFit, found: Found) -> Array | None:
        """Mark the rows that neither the fit nor the estimate depends on, if there can be any."""
        return None


AnySummary = Summary[Any, Any]


@dataclass(frozen=True, kw_only=True)
class Contrast(Summary[ScoreFit, Effect]):
    """The treated arm's mean outcome against the control arm's.

    `events` is "binomial" or "poisson" if the outcome counts events, whatever its `family` is.
    """

    estimand: Estimand
    estimator: Estimator
    outcome_model: Design | Predicted | None = None
    family: str = "gaussian"
    scale: str = "difference"
    cap: float | None = None
    events: str | None = None

    def as_kind(self, kind: type[Kind]) -> Kind:
        """Return a summary of a subclass, such as `Means`, with the same options."""
        return kind(**vars(self))

    @property
    def designs(self) -> tuple[Design, ...]:
        if isinstance(self.outcome_model, Predicted):
            return self.outcome_model._designs_of(of_outcome=True)
        return self.estimator._designs if self.outcome_model is None else (self.outcome_model,)

    @property
    def regressions(self) -> tuple[Design, ...]:
        """Those of the designs that an outcome is regressed on."""
        return tuple(design for design in self.designs if not design.is_given)

    @property
    def cross_fitted(self) -> bool:
        return isinstance(self.outcome_model, Predicted)

    @property
    def facts(self) -> Facts:
        learners = self.outcome_model
        own = Facts(user_code=isinstance(learners, Predicted) and learners._facts.user_code)
        return own | self.estimator._facts | estimand_facts(self.estimand)

    @property
    def is_augmentation(self) -> bool:
        return isinstance(self.estimator, Augmentation)

    @property
    def computation(self) -> AnySummary:
        return replace(self, estimator=as_estimator("aipw")) if self.is_augmentation else self

    def apply(self, fit: ScoreFit, data: Data) -> Effect:
        options = {
            "estimand": self.estimand,
            "scale": self.scale,
            "weights": data.weights,
            "exposure": data.exposure,
            "tolerated": data.tolerated,
            **self._outcome_options(data),
        }
        if self.cap is not None:
            options["cap"] = self.cap
        factors = [f for f in (data.factor, self.factor_of(fit)) if f is not None]
        if factors:
            options["factor"] = math.prod(factors)
        effect = self.estimator._apply(fit.logit, data, **options)
        earlier = [fit.status] if data.learned is None else [fit.status, data.learned.status]
        return effect._with_status(first_failure(*earlier, effect.status))

    def factor_of(self, fit: ScoreFit) -> Array | None:
        """A factor of zero marks a missing outcome, so a weight of zero must not become one."""
        factor = getattr(fit, "factor", None)
        if isinstance(fit, OwnWeights) and self.outcome_model is not None:
            return jnp.where(fit.factor == 0, jnp.finfo(fit.factor.dtype).eps ** 2, fit.factor)
        return factor

    def _outcome_options(self, data: Data) -> dict[str, Any]:
        """The arguments by which a function of `cj.effects` gets its outcome model."""
        if self.outcome_model is None:  # matching fits regressions of its own, if it has designs
            return {"family": self.family} if self.regressions else {}
        options = {
            "family": self.family,
            "target_weights": data.target_weights,
            "orthogonal": data.learned is not None and data.learned.logit is not None,
        }
        if isinstance(self.outcome_model, Design):
            return options | {"x": data.matrices[self.outcome_model.key]}
        assert data.learned is not None
        predicted = data.learned.predicted
        return options | {"predicted": jnp.stack(predicted) if predicted[1:] else predicted[0]}

    def estimates(self, found: Effect) -> Array:
        return (found.augmentation if self.is_augmentation else found.estimate)[None]

    def effective_sizes(self, found: Effect, data: Data) -> Array | None:
        if self.events is None or self.is_augmentation:
            return None
        return arm_sizes(found.row_weights, data.t, len(found.means), data.exposure, data.sampling)

    def bias_variance(self, found: Effect, data: Data) -> Array | None:
        return self.estimator._bias_variance(found, data, self.scale)

    def compared_means(self, found: Effect) -> Array | None:
        return found.means

    def idle_rows(self, fit: ScoreFit, found: Effect) -> Array | None:
        if fit.logit.ndim == 2:  # a row that lacks one arm still informs the others' scores
            return None
        return (abs(fit.logit) == np.inf) & (found.row_weights == 0)

    def raise_failure(self, fit: ScoreFit, found: Effect, evidence: Evidence) -> NoReturn:
        status = Status(int(found.status))
        if status is Status.NO_MATCHES:
            raise DataError(
                f"Nobody was matched: {status.message}. Widen the caliper, which is in standard "
                "deviations of the logit, or match exactly on fewer columns."
            )
        if status is Status.SEPARATION:
            raise_for_counterparts(fit.logit, found.target, evidence)
        needed = self.estimator._weights_needed(fit.logit, found, self.estimand)
        raise_for_weights(fit.logit, needed, evidence)
        lead, more = f"The effect cannot be estimated: {status.message}.", None
        if status is Status.UNDEFINED_SCALE:
            raise NoEstimateError(f"{lead} {undefined_scale(evidence)}")
        if status is Status.EMPTY_SUBCLASS:
            more = "Use fewer subclasses, trim, or use the estimand 'ATO'."
        elif self.regressions and not self.cross_fitted:
            more = outcome_failure(status, found, self.regressions, evidence)
        raise ConvergenceError(f"{lead} {more}" if more else lead)

    def advice(self, fit: ScoreFit, found: Effect, evidence: Evidence) -> list[str]:
        """Warnings about outcome models that could be fitted, but do not serve every row."""
        regresses = self.regressions and not self.cross_fitted
        notes = outcome_advice(found, self.regressions, evidence) if regresses else []
        return notes + self.estimator._advice(fit.logit, found, evidence)

    def on_validity(self, weighting: Facts) -> str | None:
        """Warn if the estimator inherits the bias of cross-fitted predictions, as AIPW does not."""
        if self.outcome_model is None and weighting.cross_fitted:
            predictions = "scores"
        elif self.cross_fitted and self.estimator == as_estimator("g_computation"):
            predictions = "outcome predictions"
        else:
            return None
        return (
            f"The interval is not valid: {self.estimator._name} passes on the bias of cross-fitted "
            f"{predictions}, which no variance shows. Use estimator='aipw'."
        )


class Means(Contrast):
    """The mean outcome under each of any number of arms."""

    def estimates(self, found: Effect) -> Array:
        return found.means


class IncrementalMeans(Means):
    """The mean outcome under each multiplier of the odds of treatment. Every row counts in it."""

    def effective_sizes(self, found: Effect, data: Data) -> Array | None:
        return None

    def idle_rows(self, fit: ScoreFit, found: Effect) -> Array | None:
        return None


class MeanBounds(Contrast):
    """The bounds on both arms' means under hidden confounding, at each Γ in the data's `points`."""

    def apply(self, fit: ScoreFit, data: Data) -> Effect:
        effect = super().apply(fit, data)
        hidden = hidden_weights(fit.logit, data.t, effect.row_weights, self.estimand)
        assert data.points is not None
        bounds = mean_bounds(effect, hidden, data.t, data.y, data.points, *data.quantiles)
        return effect._replace(estimate=bounds.ravel())

    def estimates(self, found: Effect) -> Array:
        return found.estimate


class PassedOn(NamedTuple):
    estimate: Array
    row_weights: Array
    status: Array


@dataclass(frozen=True)
class OfStatistic(Summary[StatisticFit, PassedOn]):
    """Passes on the estimates of a user's `Statistic`, which are on the `scale` that they say."""

    scale: str = "difference"

    events = None

    @property
    def designs(self) -> tuple[Design, ...]:
        return ()

    def apply(self, fit: StatisticFit, data: Data) -> PassedOn:
        return PassedOn(fit.estimates, data.weights, fit.status)

    def estimates(self, found: PassedOn) -> Array:
        return found.estimate

    def raise_failure(self, fit: StatisticFit, found: PassedOn, evidence: Evidence) -> NoReturn:
        raise AssertionError("only the statistic itself can fail, and it explains that")
