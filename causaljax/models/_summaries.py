"""The second stage: what turns a treatment model's weights into estimates."""

import abc
from dataclasses import dataclass, replace
from typing import Any, NoReturn

from jax import Array

from causaljax import effects
from causaljax._errors import ConvergenceError, DataError, check_choice
from causaljax.core import SCALES, Estimand, Status, first_failure, has_jumps, tilt_of
from causaljax.models._data import Data, Evidence
from causaljax.models._estimators import Estimator
from causaljax.models._failures import raise_for_weights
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


@dataclass(frozen=True, kw_only=True)
class Contrast(Summary):
    """The treated arm's mean against the control arm's."""

    estimand: Estimand
    estimator: Estimator
    family: str
    scale: str

    def __post_init__(self) -> None:
        tilt_of(self.estimand)
        check_choice("scale", self.scale, SCALES)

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
        return callable(self.estimand)

    def apply(self, fit: Any, data: Data) -> Any:
        effect = self.estimator._apply(
            fit.logit,
            data,
            self.family,
            estimand=self.estimand,
            weights=data.weights,
            scale=self.scale,
        )
        return effect._with_status(first_failure(fit.status, effect.status))

    def estimates(self, found: Any) -> Array:
        return self.estimator._read(found)[None]

    def raise_failure(self, fit: Any, found: Any, evidence: Evidence) -> NoReturn:
        needed = self.estimator._weights_needed(fit.logit, found, self.estimand)
        raise_for_weights(fit.logit, needed, evidence)
        status = Status(int(found.status))
        lead = f"The effect cannot be estimated: {status.message}."
        if status is Status.UNDEFINED_SCALE:
            raise DataError(
                f"{lead} A log risk ratio needs positive means, and a log odds ratio means between "
                "0 and 1. Use scale='difference'. If each arm has events and non-events, "
                "estimator='bang_robins' also does."
            )
        more = self.estimator._failure(status, self.family, evidence)
        raise ConvergenceError(f"{lead} {more}" if more else lead)


@dataclass(frozen=True, kw_only=True)
class Curve(Summary):
    """A marginal model of the outcome on functions of the dose. It estimates the coefficients."""

    design: Design
    family: str

    @property
    def designs(self) -> tuple[Design, ...]:
        return (self.design,)

    def apply(self, fit: Any, data: Data) -> Any:
        curve = data.matrices[self.design.key]
        return effects.dose_response(
            fit.log_density, data.t, data.y, curve, weights=data.weights, family=self.family
        )

    def estimates(self, found: Any) -> Array:
        return found.coef

    def raise_failure(self, fit: Any, found: Any, evidence: Evidence) -> NoReturn:
        cause = Status(int(found.status)).message
        raise ConvergenceError(f"The curve cannot be fitted: {cause}. Use a simpler curve.")
