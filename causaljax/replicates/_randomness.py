"""Finding the random numbers of a scenario that would not be drawn afresh in each replicate.

A `draw` is traced once and compiled, so only what flows from its key can change.
"""

import inspect
from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from causaljax._errors import DataError, listing, warn
from causaljax._runtime import root_key
from causaljax.replicates._scenario import Scenario

_SEEDING = {"default_rng", "RandomState", "Generator", "Random", "seed", "rvs", "sample"}
_USE_THE_KEY = "Draw every random number with jax.random, from the key that draw is given."


def check_randomness(scenario: Scenario, n: int, parameters: Mapping[str, float]) -> None:
    """Refuse a `draw` with another library's random numbers, and warn if it repeats any."""

    def trace() -> Any:
        return jax.make_jaxpr(
            lambda key, values: scenario._columns(key, n, values), return_shape=True
        )(root_key(0), dict(parameters))

    (program, columns), again = trace(), trace()[0]
    if not _is_repeated(program, again):
        raise DataError(
            "draw uses random numbers from NumPy, pandas or Python. It is compiled, so they would "
            f"be drawn once for all the replicates. {_USE_THE_KEY} For a fixed design, make its "
            "columns outside draw."
        )
    jaxpr = program.jaxpr
    varying = {jaxpr.invars[0]}
    for equation in jaxpr.eqns:
        if not varying.isdisjoint(_inputs(equation)):
            varying.update(equation.outvars)
    fixed = [
        name
        for name, v in zip(sorted(columns), jaxpr.outvars, strict=True)
        if isinstance(v, Literal) or v not in varying
    ]
    if len(fixed) == len(columns):
        warn(f"draw ignores its key, so every replicate has the same data. {_USE_THE_KEY}")
        return
    draws = [equation for equation in jaxpr.eqns if _is_draw(equation)]
    from_fixed_key = any(n in v.aval.shape for e in draws for v in e.outvars if v not in varying)
    from_seed = any(n in np.shape(c) for c in program.consts) and _seeds(scenario.draw, set())
    if from_fixed_key or from_seed:
        which = f" The columns {listing(fixed)} never vary." if fixed else ""
        warn(
            "draw has a seed of its own, so some of its random numbers are the same in every "
            f"replicate.{which} {_USE_THE_KEY} For a fixed design, make its columns outside draw."
        )
    if _reuses_a_key(jaxpr):
        warn(
            "draw uses one key for two draws, which are then the same numbers or strongly "
            "dependent. Give each its own key, from jax.random.split."
        )


def _is_repeated(first: Any, second: Any) -> bool:
    """Whether two traces of one function have the same constants."""

    def constants(program: Any) -> list[Any]:
        literals = (v.val for e in program.jaxpr.eqns for v in e.invars if isinstance(v, Literal))
        return [c for c in (*program.consts, *literals) if not _is_key(c)]

    ours, theirs = constants(first), constants(second)
    return len(ours) == len(theirs) and all(
        map(partial(np.array_equal, equal_nan=True), ours, theirs)
    )


def _inputs(equation: Any) -> list[Any]:
    return [v for v in equation.invars if not isinstance(v, Literal)]


def _is_key(value: Any) -> bool:
    return hasattr(value, "dtype") and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def _is_draw(equation: Any) -> bool:
    """Whether an operation turns a key into numbers, and not into other keys."""
    takes_key = any(_is_key(v.aval) for v in _inputs(equation))
    is_sampler = equation.primitive.name in ("jit", "pjit", "random_bits")
    return takes_key and is_sampler and not any(_is_key(v.aval) for v in equation.outvars)


def _reuses_a_key(jaxpr: Any) -> bool:
    origins: dict[Any, Any] = {}  # keys that are derived alike, as by keys[0] twice, are equal
    used = []
    for equation in jaxpr.eqns:
        inputs = tuple(
            str(v.val) if isinstance(v, Literal) else origins.get(v, v) for v in equation.invars
        )
        if not _is_draw(equation):
            for k, v in enumerate(equation.outvars):
                if _is_key(v.aval):
                    origins[v] = equation.primitive.name, str(equation.params), inputs, k
        elif str(equation.params.get("name", "_")).startswith("_"):  # one of jax.random's own
            used += [origins.get(v, v) for v in _inputs(equation) if _is_key(v.aval)]
    return len(set(used)) < len(used)


def _seeds(function: Any, seen: set[Any]) -> bool:
    """Whether a function, or one of the user's that it calls, names another library's generator."""
    function = inspect.unwrap(getattr(function, "func", function))
    if (
        not inspect.isfunction(function)
        or function in seen
        or "-packages" in function.__code__.co_filename
    ):
        return False
    seen.add(function)
    named = inspect.getclosurevars(function)
    return not _SEEDING.isdisjoint(function.__code__.co_names) or any(
        _seeds(value, seen) for value in (*named.globals.values(), *named.nonlocals.values())
    )
