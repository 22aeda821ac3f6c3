"""True effects from the potential outcomes that a scenario draws."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logit

from causaljax._errors import DataError, check_choice, check_name
from causaljax.core._certainty import finite
from causaljax.core._families import SCALES
from causaljax.core._tilts import Estimand, target_arm, tilt_of
from causaljax.frames._rows import Roles
from causaljax.frames._traced import drawn_column


class Target(NamedTuple):
    """What a cell of a study estimates. `treated` is the code of the treated arm."""

    estimand: Estimand
    scale: str
    roles: Roles
    treated: int = 1
    group: float | None = None
    is_own: bool = False  # a user's named estimate, of which potential outcomes say nothing


@dataclass(frozen=True)
class PotentialOutcomes:
    """A scenario's truth, computed from columns that hold each row's outcome under either arm.

    For an estimand with the tilting function h, each arm's mean is Σ h(e) Yₐ / Σ h(e), and the
    truth compares the two on the scale of the analysis.

    Args:
        control: The name of the column of outcomes under control, or of their expected values.
        treated: The same under treatment.
        score: The name of the column of true propensity scores. The ATE does not need it. With
            None, the ATT and the ATC are over the rows that are in that arm.
        target: "population" takes the truth from thousands of further draws, and the study's
            summary gives its Monte Carlo SE. With "sample", each replicate has its own truth.
    """

    control: str
    treated: str
    score: str | None = "e"
    target: str = "population"

    def __post_init__(self) -> None:
        for name in (self.control, self.treated):
            check_name(name)
        check_choice("target", self.target, ("population", "sample"))

    def _names(self, target: Target) -> list[str]:
        """List the columns that the truth of a target depends on."""
        roles, tilted = target.roles, target.estimand != "ATE"
        if tilted and self.score is None and target_arm(target.estimand) is None:
            raise DataError("The truth of this estimand needs the true scores: give score=.")
        by = (self.score or roles.treatment) if tilted else None
        names = self.control, self.treated, by, roles.weights, roles.frequency, roles.by
        return [name for name in names if name is not None]

    def _checked_names(self, targets: Iterable[Target], columns: Any) -> list[str]:
        names = list(dict.fromkeys(name for target in targets for name in self._names(target)))
        if self.score in names and self.score not in columns:
            raise DataError(
                f"The truth of these estimands needs the true propensity scores, and the scenario "
                f"has no column {self.score!r}. Name theirs with score=, or for the ATT and the "
                "ATC use score=None."
            )
        for name in names:
            drawn_column(columns, name)
        return names

    def _totals(self, columns: Mapping[str, Array], target: Target) -> Array:
        """Return Σ h Y₀, Σ h Y₁ and Σ h, with any sampling weights, within any subgroup."""
        roles = target.roles
        mass = jnp.ones_like(columns[self.control])
        if target.estimand != "ATE":
            score = (
                columns[self.score]
                if self.score
                else 1.0 * (columns[roles.treatment] == target.treated)
            )
            mass = tilt_of(target.estimand).height(finite(logit(score)))
        for name in filter(None, (roles.weights, roles.frequency)):
            mass *= columns[name]
        if target.group is not None:
            mass *= columns[str(roles.by)] == target.group
        return jnp.stack([mass @ columns[self.control], mass @ columns[self.treated], mass.sum()])


def contrast_of_totals(totals: Any, scale: str) -> Array:
    control, treated = SCALES[scale](totals[:2] / totals[2])
    return treated - control
