"""Keeping the first stage of a computation, with its derivative, for other programs to build on."""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import jax
from jax import Array

Value = TypeVar("Value")


class Linearisation(NamedTuple, Generic[Value]):
    """A function's value, and the arrays that its derivative is made of.

    None stands for an array that costs nothing to get again, such as a design matrix.
    """

    value: Value
    residuals: list[Array | None]


def keep(function: Callable[[Array], Value], weights: Array, inputs: Any) -> Linearisation[Value]:
    """Compute a function of the row weights within a program, whose `inputs` need no copy."""
    value, derivative = jax.linearize(function, weights)
    given = {id(leaf) for leaf in jax.tree.leaves(inputs)}
    residuals: list[Array | None] = [
        leaf if isinstance(leaf, jax.core.Tracer) and id(leaf) not in given else None
        for leaf in jax.tree.leaves(derivative)
    ]
    return Linearisation(value, residuals)


def replayed(
    function: Callable[[Array], Value], weights: Array, kept: Linearisation[Value]
) -> Callable[[Array], Value]:
    """Return what stands for `function` at these weights, in its value and its first derivative.

    The function is traced again for the form of its derivative. What was kept then replaces all
    that it computes, which is therefore neither compiled nor run.
    """
    traced, form = jax.tree.flatten(jax.linearize(function, weights)[1])
    pairs = zip(traced, kept.residuals, strict=True)
    derivative = jax.tree.unflatten(form, [new if old is None else old for new, old in pairs])

    @jax.custom_jvp
    def stand_in(_: Array) -> Value:
        return kept.value

    stand_in.defjvp(lambda _, changes: (kept.value, derivative(*changes)))
    return stand_in
