"""The checks that every array function starts with: one dtype, matching shapes, valid values."""

import contextlib
from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from causaljax._errors import DataError, check_count
from causaljax.core._status import Status, first_failure, require


@contextlib.contextmanager
def needs_jax(function: str, otherwise: str = "") -> Iterator[None]:
    """Explain the error of a user's function that treats traced arrays as NumPy ones.

    `otherwise` is a sentence that names another cure.
    """
    try:
        yield
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise DataError(
            f"{function} is compiled, so it must use jax.numpy, with jnp.where in place of `if` "
            f"and of subsets. {otherwise}JAX said: {str(error).splitlines()[0]}"
        ) from error


def as_float(values: ArrayLike, name: str, ndim: int, like: Array | None = None) -> Array:
    """A floating array; with `like`, in that array's dtype and with as many rows."""
    array = jnp.asarray(values)
    if array.ndim != ndim or (like is not None and len(array) != len(like)):
        rows = "n" if like is None else len(like)
        wanted = f"({rows},)" if ndim == 1 else f"({rows}, columns)"
        raise ValueError(f"{name} must have shape {wanted}, not {array.shape}.")
    return array.astype(jnp.result_type(array, float) if like is None else like.dtype)


def as_rows(like: Array, t: ArrayLike, weights: ArrayLike | None) -> tuple[Array, Array]:
    """The treatment and the row weights, which default to ones."""
    ones = jnp.ones(len(like), like.dtype)
    return (
        as_float(t, "t", 1, like),
        ones if weights is None else as_float(weights, "weights", 1, like),
    )


def weights_status(weights: Array) -> Array:
    return require(jnp.all(weights >= 0), Status.INVALID_INPUT)


def arm_members(t: Array, arms: int) -> Array:
    """Indicators of the arms 0, 1, …, as (arms, n)."""
    if arms == 2:
        return jnp.stack([1 - t, t])
    return (t[None] == jnp.arange(arms)[:, None]).astype(t.dtype)


def of_own_arm(by_arm: Array, t: Array) -> Array:
    """From values of shape (arms, n), each row's in the arm that it is in."""
    return jnp.where(arm_members(t, len(by_arm)) == 1, by_arm, 0).sum(axis=0)


def check_arm_count(arms: int) -> None:
    check_count("arms", arms, least=2, most=100)


def arms_status(t: Array, weights: Array, arms: int = 2) -> Array:
    valid = jnp.all((t >= 0) & (t < arms) & (t == jnp.floor(t)) & (weights >= 0))
    return first_failure(
        require(valid, Status.INVALID_INPUT),
        require(jnp.all(arm_members(t, arms) @ weights > 0), Status.EMPTY_ARM),
    )


def tame(logit: Array, weights: Array) -> Array:
    """Zero the extreme logits of rows with no weight, where 0 · ∞ would spoil every sum."""
    return jnp.where((weights == 0) & ~(jnp.abs(logit) < 30), 0, logit)


def as_coef(coef: ArrayLike, x: Array, name: str = "coef") -> Array:
    coef = jnp.asarray(coef, x.dtype)
    if coef.shape != x.shape[1:]:
        raise ValueError(
            f"{name} must have shape {x.shape[1:]}, one entry a column, not {coef.shape}."
        )
    return coef


def shares(weights: Array) -> Array:
    """Weights that sum to one, or zeros."""
    return weights / jnp.where(weights.sum() == 0, 1, weights.sum())


def copies_of(frequency: Array | None, rows: int) -> Array | int:
    """How many times each of the first rows was sampled, and one for a row that was not."""
    return 1 if frequency is None else jnp.maximum(frequency[:rows], 1)
