"""Keeping the first stage of a computation, with its derivative, for other programs to build on."""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import jax
from jax import Array

from causaljax.core._programs import has_tracers

Value = TypeVar("Value")


class Linearisation(NamedTuple, Generic[Value]):
    """A function's value, and the arrays that were computed for its derivative."""

    value: Value
    residuals: list[Array]


class Recording:
    """How the derivative of one function of the row weights is put together from arrays.

    Each array is a residual, a constant, or one of the program's `inputs`, such as a design matrix.
    """

    def __init__(self) -> None:
        self._assemble: Callable[[list[Array], list[Array]], Callable[[Array], Any]] | None = None

    def keep(
        self, function: Callable[[Array], Value], weights: Array, inputs: Any
    ) -> Linearisation[Value]:
        """Compute the function within a program, with what another needs for its derivative."""
        value, derivative = jax.linearize(function, weights)
        leaves, form = jax.tree.flatten(derivative)
        given = jax.tree.leaves(inputs)
        constants = [leaf for leaf in leaves if not has_tracers(leaf)]
        known = {id(leaf) for leaf in (*given, *constants)}
        residuals = list({id(leaf): leaf for leaf in leaves if id(leaf) not in known}.values())
        place_of = {id(leaf): k for k, leaf in enumerate([*given, *residuals, *constants])}
        places = [place_of[id(leaf)] for leaf in leaves]
        shapes = [leaf.shape for leaf in residuals]

        def assemble(given: list[Array], residuals: list[Array]) -> Any:
            assert [leaf.shape for leaf in residuals] == shapes, "another function was kept"
            arrays = [*given, *residuals, *constants]
            return jax.tree.unflatten(form, [arrays[k] for k in places])

        self._assemble = assemble
        return Linearisation(value, residuals)

    def replay(
        self,
        function: Callable[[Array], Value],
        weights: Array,
        inputs: Any,
        kept: Linearisation[Value],
    ) -> Callable[[Array], Value]:
        """Return what stands for `function` at these weights, in its value and first derivative."""
        if self._assemble is None:  # its first program came from a cache. This is traced, not run
            self.keep(function, weights, inputs)
        assert self._assemble is not None
        derivative = self._assemble(jax.tree.leaves(inputs), kept.residuals)

        @jax.custom_jvp
        def stand_in(_: Array) -> Value:
            return kept.value

        stand_in.defjvp(lambda _, changes: (kept.value, derivative(*changes)))
        return stand_in
