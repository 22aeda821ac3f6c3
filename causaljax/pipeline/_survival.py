"""The summary of a time to an event."""

from dataclasses import dataclass
from typing import Any, NoReturn

import jax.numpy as jnp
from jax import Array

from causaljax import effects
from causaljax._data import Data
from causaljax._errors import ConvergenceError
from causaljax.core import Status, first_failure, nan_unless_ok, unguarded
from causaljax.explanations import Evidence
from causaljax.formulas import Design
from causaljax.models import Facts
from causaljax.pipeline._summaries import Means, Summary

AT_A_TIME = ("survival", "risk", "rmst")
HAZARD = ("hazard",)


@dataclass(frozen=True, kw_only=True)
class Survival(Summary):
    """Weighted Kaplan-Meier curves, or a weighted Cox model of the arm alone.

    The `measures` are some of `AT_A_TIME`, and the estimates then run over the measures, within
    those over the times in the data's `points`, and within those over the arms. Or the measure is
    `HAZARD`, and the estimates are each arm's log hazard ratio against arm 0. A curve fails beyond
    its arm's follow-up, unless the caller checks the times itself and sets `extend`.
    """

    weighting: Means
    measures: tuple[str, ...] = AT_A_TIME
    extend: bool = False

    @property
    def designs(self) -> tuple[Design, ...]:
        return ()

    @property
    def facts(self) -> Facts:
        return self.weighting.facts

    def apply(self, fit: Any, data: Data) -> Any:
        assert data.event is not None
        effect = self.weighting.apply(fit, data)
        rows, options = (data.t, data.y, data.event), {"weights": effect.row_weights}
        if self.measures == HAZARD:
            values, status = unguarded(effects.cox)(*rows, len(effect.means), **options)
        else:
            assert data.points is not None
            survival, rmst, status = unguarded(effects.kaplan_meier)(
                *rows, data.points, len(effect.means), extend=self.extend | data.is_draw, **options
            )
            found = {"survival": survival, "risk": 1 - survival, "rmst": rmst}
            values = jnp.concatenate([found[name].T.ravel() for name in self.measures])
        status = first_failure(effect.status, status)
        return effect._replace(estimate=nan_unless_ok(values, status), status=status)

    def estimates(self, found: Any) -> Array:
        return found.estimate

    def effective_sizes(self, found: Any, data: Data) -> Array | None:
        """The arm's effective size for each estimate, allowing for those no longer followed."""
        sizes = self.weighting.effective_sizes(found, data)
        if sizes is None or self.measures == HAZARD:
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
