"""Two arms with their weights and target, and the result that every estimator returns."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from causaljax._errors import check_choice
from causaljax.core import (
    CERTAIN,
    SCALES,
    Estimand,
    Status,
    arms_status,
    as_float,
    as_rows,
    first_failure,
    nan_unless_ok,
    require,
    tame,
    target_arm,
    tilt_of,
)


class Effect(NamedTuple):
    """`means` is (control, treated). `estimate` and `means` are NaN unless `status` is 0.

    `augmentation` is AIPW's contrast of weighted mean residuals, and zero for the others.
    `row_weights` is each row's weight in its arm, including its own `weights`. `subclasses` is
    how many subclassification used.
    """

    estimate: Array
    means: Array
    augmentation: Array
    status: Array
    row_weights: Array
    subclasses: Array | None = None

    def _with_status(self, status: Array) -> "Effect":
        estimate, means, augmentation = (nan_unless_ok(value, status) for value in self[:3])
        return self._replace(
            estimate=estimate, means=means, augmentation=augmentation, status=status
        )


class Arms(NamedTuple):
    logit: Array
    t: Array
    y: Array
    weights: Array

    @property
    def members(self) -> Array:
        """Indicators of (control, treated), as (2, n)."""
        return jnp.stack([1 - self.t, self.t])

    def balancing(self, estimand: Estimand) -> Array:
        return self.weights * tilt_of(estimand).weight(tame(self.logit, self.weights), self.t)

    def target(self, estimand: Estimand) -> Array:
        """Row weights of the target population. An arm stands for itself, not through e."""
        arm = target_arm(estimand)
        if arm is not None:
            return self.weights * self.members[arm]
        return self.weights * tilt_of(estimand).height(tame(self.logit, self.weights))

    def arm_means(self, values: Array, row_weights: Array) -> Array:
        return self.members @ (row_weights * values) / (self.members @ row_weights)

    def effect(
        self,
        means: Array,
        row_weights: Array,
        scale: str,
        *statuses: Array,
        augmentation: Array | None = None,
    ) -> Effect:
        check_choice("scale", scale, SCALES)
        control, treated = SCALES[scale](means)
        inputs = jnp.isfinite(row_weights.sum()) & ~jnp.isnan(
            self.weights @ tame(self.logit, self.weights)
        )
        status = first_failure(
            arms_status(self.t, self.weights),
            require(inputs, Status.NOT_FINITE),
            *statuses,
            require(jnp.all(jnp.isfinite(means)), Status.NOT_FINITE),
            require(jnp.isfinite(treated - control), Status.UNDEFINED_SCALE),
        )
        extra = jnp.zeros_like(control) if augmentation is None else augmentation
        return Effect(treated - control, means, extra, status, row_weights)._with_status(status)


def as_arms(logit: ArrayLike, t: ArrayLike, y: ArrayLike, weights: ArrayLike | None) -> Arms:
    logit = as_float(logit, "logit", 1)
    t, weights = as_rows(logit, t, weights)
    logit = jnp.where(jnp.isinf(logit), CERTAIN * jnp.sign(logit), logit)
    return Arms(logit, t, as_float(y, "y", 1, logit), weights)
