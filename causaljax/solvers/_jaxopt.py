"""The one import of jaxopt, and the loop that drives every solver."""

import warnings
from collections.abc import Callable
from typing import TypeVar

from jax import Array

with warnings.catch_warnings():
    warnings.simplefilter("ignore", DeprecationWarning)  # it announces that it is unmaintained
    from jaxopt import loop, projection

__all__ = ["iterate", "projection"]

State = TypeVar("State")


def iterate(
    update: Callable[[State], State], state: State, *, until: Callable[[State], Array], most: int
) -> State:
    """Apply `update` until the condition holds, at most `most` times.

    This is jaxopt's loop without `IterativeSolver.run`, which compiles each update twice and
    adds derivatives that work in reverse mode only.
    """
    return loop.while_loop(lambda s: ~until(s), update, state, maxiter=most, jit=True)
