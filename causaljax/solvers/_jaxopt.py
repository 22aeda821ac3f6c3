"""The one import of jaxopt, and the loop that drives every solver."""

import functools
import warnings
from collections.abc import Callable
from types import ModuleType
from typing import TypeVar

from jax import Array

State = TypeVar("State")


@functools.cache
def jaxopt() -> ModuleType:
    """Import it when a fit is first traced. A program that is found on disk does without it."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # it announces that it is unmaintained
        import jaxopt.base
        import jaxopt.loop
        import jaxopt.projection

    return jaxopt


def iterate(
    update: Callable[[State], State], state: State, *, until: Callable[[State], Array], most: int
) -> State:
    """Apply `update` until the condition holds, at most `most` times."""
    return jaxopt().loop.while_loop(lambda s: ~until(s), update, state, maxiter=most, jit=True)
