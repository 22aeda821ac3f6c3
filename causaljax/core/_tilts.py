"""Tilting functions h(e) and the balancing weights h/e and h/(1 − e), formed from the logit."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.nn import sigmoid, softplus

from causaljax._errors import check_choice
from causaljax.core._inputs import needs_jax
from causaljax.core._programs import jit_with_user_code

Estimand = str | Callable[[Array], Array]
_OfLogit = Callable[[Array], Array]


class Tilt(NamedTuple):
    """Functions of the logit η. `control` takes −η, so for most tilts it is `treated`."""

    height: _OfLogit
    treated: _OfLogit
    control: _OfLogit

    def weight(self, logit: Array, t: Array) -> Array:
        """Each row's weight in its own arm."""
        own = jnp.where(t == 1, logit, -logit)
        if self.treated is self.control:
            return self.treated(own)
        # The inner `where` keeps the other arm's overflow out of the derivative.
        treated, control = jnp.where(t == 1, own, 0), jnp.where(t == 1, 0, own)
        return jnp.where(t == 1, self.treated(treated), self.control(control))

    def imbalance(self, logit: Array, t: Array) -> Array:
        """h(e)(T − e) / (e(1 − e)): times a covariate, its sum is zero under balance."""
        return (2 * t - 1) * self.weight(logit, t)


def bernoulli_variance(logit: Array) -> Array:
    return sigmoid(logit) * sigmoid(-logit)


def _odds_against(logit: Array) -> Array:
    return jnp.exp(-logit)


def _entropy(logit: Array) -> Array:
    return sigmoid(logit) * softplus(-logit) + sigmoid(-logit) * softplus(logit)


def _symmetric(height: _OfLogit, weight: _OfLogit) -> Tilt:
    return Tilt(height, weight, weight)


TILTS = {
    "ATE": _symmetric(jnp.ones_like, lambda u: 1 + _odds_against(u)),
    "ATT": Tilt(sigmoid, jnp.ones_like, _odds_against),
    "ATC": Tilt(lambda u: sigmoid(-u), _odds_against, jnp.ones_like),
    "ATO": _symmetric(bernoulli_variance, lambda u: sigmoid(-u)),
    "ATM": _symmetric(lambda u: sigmoid(-jnp.abs(u)), lambda u: _odds_against(jnp.maximum(u, 0))),
    "ATEN": _symmetric(_entropy, lambda u: softplus(-u) + _odds_against(u) * softplus(u)),
}


def _rounded_matching_weight(logit: Array) -> Array:
    return _odds_against(softplus(10 * logit) / 10)


# The ATM's, within 7%, without its corner at e = 1/2, where a GMM objective has no gradient.
ROUNDED_ATM = _symmetric(
    lambda u: sigmoid(u) * _rounded_matching_weight(u), _rounded_matching_weight
)


def tilt_of(estimand: Estimand, option: str = "estimand") -> Tilt:
    if not callable(estimand):
        check_choice(option, estimand, TILTS)
        return TILTS[estimand]

    def height(logit: Array) -> Array:
        with needs_jax("A tilting function"):
            h = jnp.broadcast_to(estimand(sigmoid(logit)), logit.shape).astype(logit.dtype)
        return jnp.where(h < 0, jnp.nan, h)

    inverse = TILTS["ATE"].treated
    return Tilt(height, lambda u: height(u) * inverse(u), lambda u: height(-u) * inverse(u))


def has_jumps(estimand: Estimand | None) -> bool:
    """Whether a user's tilt changes by more than its derivative tells, as a step does."""
    return callable(estimand) and bool(_unexplained_change(estimand) > 0.01)


@jit_with_user_code("estimand")
def _unexplained_change(estimand: Estimand) -> Array:
    logit = jnp.linspace(-10, 10, 20_000)
    h, slope = jax.jvp(tilt_of(estimand).height, (logit,), (jnp.ones_like(logit),))
    explained = (slope[1:] + slope[:-1]) / 2 * jnp.diff(logit)
    return jnp.nansum(jnp.abs(jnp.diff(h) - explained)) / jnp.nanmax(h)


def estimand_name(estimand: Estimand) -> str:
    if isinstance(estimand, str):
        return estimand
    name = getattr(estimand, "__name__", "<lambda>")
    return "tilted" if name == "<lambda>" else name


def target_arm(estimand: Estimand) -> int | None:
    """The arm that is itself the target population, if one is."""
    return None if callable(estimand) else {"ATT": 1, "ATC": 0}.get(estimand)


def check_balance_for(estimand: Estimand | None) -> None:
    if estimand is not None:
        tilt_of(estimand, "balance_for")


def target_height(logit: Array, t: Array, estimand: Estimand) -> Array:
    """Each row's place in the target population. An arm stands for itself, not through e."""
    arm = target_arm(estimand)
    return tilt_of(estimand).height(logit) if arm is None else t if arm else 1 - t
