"""Derivatives that do not exist must not look like zero."""

from typing import Any, NoReturn, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

Pytree = TypeVar("Pytree")


def refuse_derivatives(method: str, arrays: Pytree) -> Pytree:
    """Pass arrays through, but raise on differentiation, where a zero would be silently wrong."""

    @jax.custom_jvp
    def identity(value: Pytree) -> Pytree:
        return value

    @identity.defjvp
    def refuse(*_: Any) -> NoReturn:
        raise TypeError(
            f"{method} is not a smooth function of its inputs, so it has no derivative and no "
            "sandwich variance. Use the bootstrap, or jax.lax.stop_gradient on its inputs."
        )

    return identity(arrays)


@jax.custom_jvp
def derivative_only_if(regular: Array, values: Array) -> Array:
    """The values, with NaN derivatives unless `regular`."""
    return values


derivative_only_if.defjvps(
    None, lambda tangent, _, regular, values: tangent * jnp.where(regular, 1, jnp.nan)
)
