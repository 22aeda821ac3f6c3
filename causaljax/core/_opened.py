"""A user's function apart from the data that it closes over, so that one program serves any."""

import hashlib
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from causaljax._collector import without_collecting
from causaljax.core._programs import Work, call_remembered

# These hold Python functions only as their rules for derivatives and batches.
_WITH_RULES = ("custom_jvp_call", "custom_vjp_call", "custom_vmap_call", "root")


class _OpaqueError(Exception):
    """The function holds something whose meaning its text does not show, such as a callback."""


class Opened(NamedTuple):
    """A traced function. It may not be differentiated, since a rule may hold the old `arrays`."""

    jaxpr: Jaxpr
    arrays: list[Any]
    structure: Any

    @classmethod
    def of(cls, function: Callable[[Array], Any], example: Array) -> "Opened":
        with without_collecting():  # `partial`, since JAX keeps traces by a function's identity
            traced, shapes = jax.make_jaxpr(partial(function), return_shape=True)(example)
        return cls(traced.jaxpr, list(traced.consts), jax.tree.structure(shapes))

    def within(
        self, use: Callable[..., Any], options: tuple[Hashable, ...], *arguments: Any, work: Work
    ) -> Any:
        """Return `use(function, *options, *arguments)`, compiled unless it has been before."""
        whole = partial(_with_arrays, self._replace(arrays=[]), use, options)
        try:
            digest = hashlib.sha256()
            _describe(self.jaxpr, digest.update)
        except _OpaqueError:
            return jax.jit(whole)(self.arrays, *arguments)
        known_by = use, options, self.structure, digest.digest()
        return call_remembered(known_by, whole, self.arrays, *arguments, work=work)


def _with_arrays(
    opened: Opened, use: Callable[..., Any], options: Any, arrays: list[Any], *arguments: Any
) -> Any:
    def function(argument: Array) -> Any:
        return opened.structure.unflatten(jax.core.eval_jaxpr(opened.jaxpr, arrays, argument))

    return use(function, *options, *arguments)


def _describe(value: Any, write: Callable[[bytes], None]) -> None:
    """Write out all that a jaxpr computes. That is several times as quick as lowering it."""
    if isinstance(value, ClosedJaxpr):
        _describe((value.jaxpr, tuple(value.consts)), write)
    elif isinstance(value, Jaxpr):
        _describe_steps(value, write)
    elif isinstance(value, tuple | list):
        write(b"(")
        for member in value:
            _describe(member, write)
        write(b")")
    elif isinstance(value, Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        _describe(jax.random.key_data(value), write)
    elif hasattr(value, "__array__") and not isinstance(value, type):
        write(f"{value.dtype}{value.shape}".encode() + np.asarray(value).tobytes())
    elif " at 0x" in (text := repr(value)) or "..." in text:
        raise _OpaqueError
    else:
        write(f"{text},".encode())


def _describe_steps(jaxpr: Jaxpr, write: Callable[[bytes], None]) -> None:
    numbers: dict[Any, int] = {}

    def variables(each: Any) -> None:
        for one in each:
            if isinstance(one, Literal):
                _describe((str(one.aval), one.val), write)
            elif one in numbers:
                write(b"%d," % numbers[one])
            else:
                numbers[one] = len(numbers)
                write(str(one.aval).encode())
        write(b";")

    variables((*jaxpr.constvars, *jaxpr.invars))
    for step in jaxpr.eqns:
        write((name := step.primitive.name).encode())
        variables((*step.invars, *step.outvars))
        for key, value in step.params.items():
            if name.startswith("random_") and key == "impl":
                _describe(value.name, write)
            elif name not in _WITH_RULES or isinstance(value, ClosedJaxpr):
                _describe((key, value), write)
    variables(jaxpr.outvars)
