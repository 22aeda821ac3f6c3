"""Tilting functions h(e) and the balancing weights h/e and h/(1 − e), formed from the logit."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.nn import sigmoid, softplus

from causaljax._errors import check_choice
from causaljax.core._inputs import needs_jax
from causaljax.core._programs import jit_with_user_code

_OfLogit = Callable[[Array], Array]
Value = TypeVar("Value")


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class TracedEstimand:
    """A named estimand as data, by its position in `TILTS`, so that one program serves them all."""

    position: Array


Estimand = str | Callable[[Array], Array] | TracedEstimand


@dataclass(frozen=True)
class Tilt:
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


_OF_ARMS = ("ATC", "ATT")


def _rounded_matching_weight(logit: Array) -> Array:
    return _odds_against(softplus(10 * logit) / 10)


# The ATM's, within 7%, without its corner at e = 1/2, where a GMM objective has no gradient.
_ROUNDED_ATM = _symmetric(
    lambda u: sigmoid(u) * _rounded_matching_weight(u), _rounded_matching_weight
)


@dataclass(frozen=True)
class _SwitchedTilt(Tilt):
    own: Callable[[Array, Array], Array]

    def weight(self, logit: Array, t: Array) -> Array:
        return self.own(logit, t)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
@partial(jax.jit, static_argnums=0)  # so that it is traced once for all its uses
def _switch(
    functions: tuple[Callable[..., Array], ...], position: Array, logit: Array, *rest: Array
) -> Array:
    """One of some elementwise functions of the logit. Its slope takes one more switch, no more."""
    return lax.switch(position, functions, logit, *rest)


@_switch.defjvp
def _switch_jvp(functions: Any, primals: Any, tangents: Any) -> tuple[Array, Array]:
    slopes = _switch(tuple(map(_slope_of, functions)), *primals)
    return _switch(functions, *primals), slopes * tangents[1]


@cache
def _slope_of(function: Callable[..., Array]) -> Callable[..., Array]:
    def slope(logit: Array, *rest: Array) -> Array:
        return jax.jvp(lambda u: function(u, *rest), (logit,), (jnp.ones_like(logit),))[1]

    return slope


def tilt_of(estimand: Estimand, option: str = "estimand", *, rounded: bool = False) -> Tilt:
    """With `rounded`, no named tilt has a corner."""
    named = TILTS | {"ATM": _ROUNDED_ATM} if rounded else TILTS
    if isinstance(estimand, TracedEstimand):
        parts = ("height", "treated", "control", "weight")
        choices = (tuple(getattr(tilt, part) for tilt in named.values()) for part in parts)
        return _SwitchedTilt(*(partial(_switch, each, estimand.position) for each in choices))
    if not callable(estimand):
        check_choice(option, estimand, named)
        return named[estimand]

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


def estimand_position(estimand: str | TracedEstimand) -> Any:
    return list(TILTS).index(estimand) if isinstance(estimand, str) else estimand.position


def target_arm(estimand: Estimand) -> int | None:
    """The arm that is itself the target population, if one is."""
    return next((arm for arm in (0, 1) if is_target(estimand, arm)), None)


def is_target(estimand: Estimand, arm: Any) -> Any:
    """Whether that arm is. It is a plain bool wherever that can be known while tracing."""
    if not (isinstance(estimand, TracedEstimand) or estimand in _OF_ARMS):
        return False
    control, treated = (estimand_position(estimand) == estimand_position(e) for e in _OF_ARMS)
    return (control & (arm == 0)) | (treated & (arm == 1))


def if_target(
    estimand: Estimand, arm: Any, itself: Callable[[], Value], otherwise: Callable[[], Value]
) -> Value:
    if isinstance(known := is_target(estimand, arm), bool):
        return itself() if known else otherwise()
    return lax.cond(known, itself, otherwise)


def target_rows(estimand: Estimand, t: Array) -> Array:
    """One on the target arm's rows, or on all if no arm is the target; otherwise zero."""
    return jnp.where(is_target(estimand, 1 - t), 0, jnp.ones_like(t))


def check_balance_for(estimand: Estimand | None) -> None:
    if estimand is not None:
        tilt_of(estimand, "balance_for")


def target_height(logit: Array, t: Array, estimand: Estimand, orthogonal: bool = False) -> Array:
    """Each row's place in the target population. An arm stands for itself, not through e.

    The `orthogonal` height is h(e) + h′(e)(T − e), which errors in e move only to second order.
    """
    an_arm, of_logit = is_target(estimand, 0) | is_target(estimand, 1), tilt_of(estimand).height
    height = of_logit(logit)
    if orthogonal:
        slope = jax.jvp(of_logit, (logit,), (jnp.ones_like(logit),))[1]
        height += jnp.where(slope == 0, 0, slope * TILTS["ATE"].imbalance(logit, t))
    return jnp.where(an_arm, target_rows(estimand, t), height)
