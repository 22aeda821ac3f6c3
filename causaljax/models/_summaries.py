"""The second stage: what turns a treatment model's weights into estimates."""

import abc
import math
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np
from jax import Array

from causaljax._errors import ConvergenceError, DataError, check_choice
from causaljax.core import SCALES, Estimand, Status, check_cap, first_failure, has_jumps, tilt_of
from causaljax.effects import _hidden_weights, _mean_bounds
from causaljax.inference import _effective_sizes
from causaljax.models._cross_fit import Held
from causaljax.models._data import Data, Evidence
from causaljax.models._estimators import Estimator
from causaljax.models._failures import raise_for_counterparts, raise_for_weights, undefined_scale
from causaljax.models._terms import Design


class Summary(abc.ABC):
    """A frozen record of options. `apply` returns a NamedTuple with `status` and `row_weights`."""

    @property
    @abc.abstractmethod
    def designs(self) -> tuple[Design, ...]:
        """The matrices that it needs."""

    @abc.abstractmethod
    def apply(self, fit: Any, data: Data) -> Any: ...

    @abc.abstractmethod
    def estimates(self, found: Any) -> Array:
        """The vector that the variances are for, from what `apply` returned."""

    @abc.abstractmethod
    def raise_failure(self, fit: Any, found: Any, evidence: Evidence) -> NoReturn:
        """Say why the status is not OK, and the cure."""

    @property
    def computation(self) -> "Summary":
        """Summaries with an equal one share one `apply`."""
        return self

    @property
    def stepwise(self) -> str | None:
        """What, if anything, leaves it without a derivative through the weights."""
        return None

    @property
    def without_bootstrap(self) -> str | None:
        """Its name, if the bootstrap is not valid for it."""
        return None

    @property
    def has_user_code(self) -> bool:
        return False

    @property
    def cross_fit(self) -> tuple[Held, str] | None:
        """Its outcome model, if that is cross-fitted, and the outcome's family."""
        return None

    @property
    def held(self) -> "Summary":
        """What is left to compile once the cross-fitting is done."""
        return self

    def effective_sizes(self, found: Any, data: Data) -> Array | None:
        """For an outcome that counts events: how many rows, or how much time, each arm is worth."""
        return None

    def compared_means(self, found: Any) -> Array | None:
        """The two that its one estimate compares, beside two `effective_sizes`."""
        return None

    def idle_rows(self, fit: Any, found: Any) -> Any:
        """The rows that neither the fit nor the estimate depends on."""
        return np.zeros(len(found.row_weights), bool)


@dataclass(frozen=True, kw_only=True)
class Contrast(Summary):
    """The treated arm's mean against the control arm's.

    `events` is "binomial" or "poisson" where the outcome counts them, whatever its model is.
    """

    estimand: Estimand
    estimator: Estimator
    family: str
    scale: str
    cap: float | None = None
    events: str | None = None

    def __post_init__(self) -> None:
        tilt_of(self.estimand)
        check_choice("scale", self.scale, SCALES)
        check_cap(self.cap)
        if self.cap is not None and not self.estimator._takes_cap:
            raise DataError(f"cap= does not go with {self.estimator._name}. Use 'ipw' or 'aipw'.")

    def as_kind(self, kind: type["Contrast"], **changes: Any) -> "Contrast":
        return kind(**vars(self) | changes)

    @property
    def designs(self) -> tuple[Design, ...]:
        return self.estimator._designs

    @property
    def computation(self) -> Summary:
        return replace(self, estimator=self.estimator._computation)

    @property
    def stepwise(self) -> str | None:
        return self.estimator._stepwise or (
            "a tilt with jumps" if has_jumps(self.estimand) else None
        )

    @property
    def without_bootstrap(self) -> str | None:
        return None if self.estimator._bootstrap_holds else type(self.estimator).__name__.lower()

    @property
    def has_user_code(self) -> bool:
        learners = self.estimator._cross_fit
        return callable(self.estimand) or (learners is not None and learners._has_user_code)

    @property
    def cross_fit(self) -> tuple[Held, str] | None:
        return (
            None if self.estimator._cross_fit is None else (self.estimator._cross_fit, self.family)
        )

    @property
    def held(self) -> Summary:
        return replace(self, estimator=self.estimator._held)

    def apply(self, fit: Any, data: Data) -> Any:
        options = {
            "estimand": self.estimand,
            "scale": self.scale,
            "weights": data.weights,
            "exposure": data.exposure,
            "tolerated": data.tolerated,
        }
        options |= {} if self.cap is None else {"cap": self.cap}
        factors = [f for f in (data.factor, getattr(fit, "factor", None)) if f is not None]
        options |= {"factor": math.prod(factors)} if factors else {}
        effect = self.estimator._apply(fit.logit, data, self.family, **options)
        earlier = [fit.status] if data.learned is None else [fit.status, data.learned.status]
        return effect._with_status(first_failure(*earlier, effect.status))

    def effective_sizes(self, found: Any, data: Data) -> Array | None:
        if self.events is None or self.estimator._computation != self.estimator:  # not of means
            return None
        return _effective_sizes(
            found.row_weights, data.t, len(found.means), data.exposure, data.sampling
        )

    def idle_rows(self, fit: Any, found: Any) -> Any:
        if fit.logit.ndim == 2:  # a row that lacks one arm still informs the others' scores
            return super().idle_rows(fit, found)
        return np.isinf(fit.logit) & (found.row_weights == 0)

    def compared_means(self, found: Any) -> Array | None:
        return found.means

    def estimates(self, found: Any) -> Array:
        return self.estimator._read(found)[None]

    def raise_failure(self, fit: Any, found: Any, evidence: Evidence) -> NoReturn:
        status = Status(int(found.status))
        if status is Status.SEPARATION:
            raise_for_counterparts(fit.logit, found.target, evidence)
        needed = self.estimator._weights_needed(fit.logit, found, self.estimand)
        raise_for_weights(fit.logit, needed, evidence)
        lead = f"The effect cannot be estimated: {status.message}."
        if status is Status.UNDEFINED_SCALE:
            raise DataError(f"{lead} {undefined_scale(evidence)}")
        more = self.estimator._failure(status, found, evidence)
        raise ConvergenceError(f"{lead} {more}" if more else lead)

    def advice(self, fit: Any, found: Any, evidence: Evidence) -> list[str]:
        return self.estimator._advice(fit.logit, found, evidence)


class Means(Contrast):
    """Each arm's mean, of any number of arms."""

    def estimates(self, found: Any) -> Array:
        return found.means


class Shifted(Means):
    """The means of the `INCREMENTAL` estimator, which every row counts in."""

    def effective_sizes(self, found: Any, data: Data) -> Array | None:
        return None

    def idle_rows(self, fit: Any, found: Any) -> Any:
        return Summary.idle_rows(self, fit, found)


class Bounded(Contrast):
    """The bounds of both arms' means, at the Γs in the data's `points`, by its `held` quantiles."""

    def apply(self, fit: Any, data: Data) -> Any:
        effect = super().apply(fit, data)
        hidden = _hidden_weights(fit.logit, data.t, effect.row_weights, self.estimand)
        assert data.points is not None
        bounds = _mean_bounds(effect, hidden, data.t, data.y, data.points, *data.held)
        return effect._replace(estimate=bounds.ravel())

    def estimates(self, found: Any) -> Array:
        return found.estimate
