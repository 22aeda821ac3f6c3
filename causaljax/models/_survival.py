"""The summary of a time to an event."""

from dataclasses import dataclass
from typing import Any, NoReturn

import jax.numpy as jnp
from jax import Array

from causaljax import effects
from causaljax._errors import ConvergenceError
from causaljax.core import Estimand, Status, first_failure, nan_unless_ok
from causaljax.models._data import Data, Evidence
from causaljax.models._estimators import as_estimator
from causaljax.models._summaries import Means, Summary
from causaljax.models._terms import Design


def weighting_only(estimand: Estimand, cap: float | None) -> Means:
    """IPW, for its row weights. Any outcome will do."""
    return Means(
        estimand=estimand,
        estimator=as_estimator("ipw"),
        family="gaussian",
        scale="difference",
        cap=cap,
        events="binomial",
    )


@dataclass(frozen=True, kw_only=True)
class Survival(Summary):
    """Each of the `measures` in turn, at each of the data's `points`, for each arm.

    They are "survival", "risk" and "rmst"; or "hazard" alone, a log ratio to arm 0 with no times.
    A caller that checks the times against the follow-up itself may `extend` the curves.
    """

    weighting: Means
    measures: tuple[str, ...]
    extend: bool = False

    @property
    def designs(self) -> tuple[Design, ...]:
        return ()

    @property
    def stepwise(self) -> str | None:
        return self.weighting.stepwise

    @property
    def has_user_code(self) -> bool:
        return self.weighting.has_user_code

    def apply(self, fit: Any, data: Data) -> Any:
        effect = self.weighting.apply(fit, data)
        rows, options = (data.t, data.y, data.event), {"weights": effect.row_weights}
        if self.measures == ("hazard",):
            values, status = effects.cox(*rows, len(effect.means), **options)
        else:
            survival, rmst, status = effects.kaplan_meier(
                *rows, data.points, len(effect.means), extend=self.extend | data.is_draw, **options
            )
            found = {"survival": survival, "risk": 1 - survival, "rmst": rmst}
            values = jnp.concatenate([found[name].T.ravel() for name in self.measures])
        status = first_failure(effect.status, status)
        return effect._replace(estimate=nan_unless_ok(values, status), status=status)

    def estimates(self, found: Any) -> Array:
        return found.estimate

    def effective_sizes(self, found: Any, data: Data) -> Array | None:
        """One for each estimate."""
        sizes = self.weighting.effective_sizes(found, data)
        if sizes is None or self.measures == ("hazard",):
            return sizes
        assert data.event is not None
        assert data.points is not None
        rows = data.t, data.y, data.event
        shares = effects._followed_share(*rows, data.points, len(sizes), found.row_weights)
        return jnp.tile((shares.T * sizes[None]).ravel(), len(self.measures))

    def idle_rows(self, fit: Any, found: Any) -> Any:
        return self.weighting.idle_rows(fit, found)

    def raise_failure(self, fit: Any, found: Any, evidence: Evidence) -> NoReturn:
        if found.status in (Status.OUTCOME_SEPARATION, Status.NO_EVENTS):
            raise ConvergenceError(
                "The hazard ratio is zero or infinite: an arm has no weighted event while the "
                "others are at risk. Compare the curves with risk() or rmst()."
            )
        self.weighting.raise_failure(fit, found, evidence)
