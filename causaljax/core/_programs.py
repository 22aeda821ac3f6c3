"""Compiling, and keeping what was compiled. A cache may never change a result."""

import functools
import hashlib
import inspect
import os
import re
import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable, MutableMapping
from functools import partial
from typing import Any, Literal, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.stages import Compiled, Lowered

from causaljax._collector import without_collecting

Work = Literal["brief", "short", "light", "heavy"]

Value = TypeVar("Value")
Function = TypeVar("Function", bound=Callable[..., Any])

# Returns the program that it has under a name, or else the one that the function compiles.
Store = Callable[[str, Callable[[], Compiled]], Compiled]

_NEW_EMITTERS = "xla_cpu_use_fusion_emitters"
_CONCURRENT_ORDER = "xla_cpu_enable_concurrency_optimized_scheduler"

# Each holds hundreds of memory maps, and a Linux process crashes when it has about 65,000.
KEPT_PROGRAMS = 48
_PROGRAMS: OrderedDict[Hashable, Compiled] = OrderedDict()
_BUILDING: MutableMapping[Hashable, Any] = weakref.WeakValueDictionary()  # a lock for each
_LOCK = threading.Lock()


def remembered(key: Hashable, build: Callable[[], Compiled]) -> Compiled:
    """Return the program that memory holds under a key, or build it. The latest used are kept."""
    with _LOCK:
        building = _BUILDING.setdefault(key, threading.Lock())
    with building:
        program = _PROGRAMS.get(key) or build()
        with _LOCK:
            _PROGRAMS[key] = program
            _PROGRAMS.move_to_end(key)
            while len(_PROGRAMS) > KEPT_PROGRAMS:
                _PROGRAMS.popitem(last=False)
    return program


def target_platform() -> str:
    return compiling_for.value or default_device().platform


def compiler_options(work: Work) -> dict[str, Any]:
    """Settings that trade compile time against speed, by how much work the program will do.

    Any that the user has set in XLA_FLAGS are left as they are.
    """
    flags = os.environ.get("XLA_FLAGS", "")
    return {name: v for name, v in _options_for(work).items() if f"--{name}=" not in flags}


def _options_for(work: Work) -> dict[str, Any]:
    if target_platform() != "cpu":
        return {}
    options: dict[str, Any] = {}
    # The older emitters compile twice as fast, but scatter slowly.
    if work != "heavy" and _can_turn_off(_NEW_EMITTERS):
        options[_NEW_EMITTERS] = False
    # An order that saves memory also costs less to follow, and our kernels are many and small.
    if _can_turn_off(_CONCURRENT_ORDER):
        options[_CONCURRENT_ORDER] = False
    # Summing by a tree of small kernels is a fifth of the compiling, and no faster.
    options["xla_disable_hlo_passes"] = "tree_reduction_rewriter"
    if work != "brief":
        options["xla_cpu_prefer_vector_width"] = 512
    if work in ("brief", "short"):
        options["xla_cpu_parallel_codegen_split_count"] = 1
        options["xla_backend_optimization_level"] = 0 if work == "brief" else 1
    return options


@functools.cache
def _can_turn_off(option: str) -> bool:
    """Whether this version of XLA still has the option."""
    try:
        jax.jit(lambda: 0).lower().compile({option: False})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def lower(function: Callable[..., Any], *arguments: Any) -> Lowered:
    """Trace a function anew, for the platform that it will run on."""
    with compiling_for(target_platform()), without_collecting():
        return _trace(function, *arguments).lower()


def compile_once(
    function: Callable[..., Any], *arguments: Any, work: Work, store: Store | None = None
) -> Compiled:
    """Trace `function` anew, and compile it unless the very same program is at hand."""
    return _executable(lower(function, *arguments), arguments, compiler_options(work), store)


def call_compiled(function: Callable[..., Any], *arguments: Any, probe: Callable[..., Any]) -> Any:
    """Call a function of the package that contains a user's, tracing little if it has run before.

    `probe` takes the same arguments, and uses the user's function in every way that `function`
    does. It alone is traced at each call, to see whether that function has changed.
    """
    traced = None if has_tracers(arguments) else _trace(probe, *arguments)
    if traced is None or _closes_over_tracers(traced, arguments):
        return function(*arguments)
    if (found := _fingerprint(traced.lower())) is None:
        return function(*arguments)
    return call_remembered((found,), function, *arguments, work="short")


def call_remembered(
    known_by: tuple[Hashable, ...], function: Callable[..., Any], *arguments: Any, work: Work
) -> Any:
    """Compile a function once. `known_by` determines it, with the arguments' types and shapes."""
    leaves, structure = jax.tree.flatten(arguments)
    types = structure, *map(jax.typeof, leaves), _devices_of(arguments), default_device()
    key = getattr(function, "func", function), known_by, types
    program = remembered(key, lambda: lower(function, *arguments).compile(compiler_options(work)))
    return program(*arguments)


def _devices_of(arguments: Any) -> tuple[Any, ...]:
    """A program's text does not say which device its arguments are committed to."""
    leaves = (leaf for leaf in jax.tree.leaves(arguments) if isinstance(leaf, Array))
    return tuple(leaf.sharding if leaf.committed else None for leaf in leaves)


def _closes_over_tracers(traced: jax.stages.Traced, arguments: Any) -> bool:
    # JAX passes a traced value that the function closes over as one more input.
    more_inputs = len(traced.jaxpr.in_avals) != len(jax.tree.leaves(arguments))
    return more_inputs or has_tracers(traced.jaxpr.consts)


def _fingerprint(lowered: Lowered) -> str | None:
    """Hash all that a program computes. That cannot be done if it calls back into Python."""
    text = lowered.as_text()
    # Newer versions of JAX leave large constants out of the text, and pass them as arguments.
    constants = getattr(lowered._lowering, "const_args", ())
    if re.search(r'callback\w*["(]', text) or ("jax.const" in text and not constants):
        return None
    digest = hashlib.sha256(f"{default_device()}{lowered.in_tree}{lowered.out_tree}{text}".encode())
    for constant in constants:
        is_key = jnp.issubdtype(constant.dtype, jax.dtypes.prng_key)
        digest.update(np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes())
    return digest.hexdigest()


def _trace(function: Callable[..., Any], *arguments: Any, **keywords: Any) -> jax.stages.Traced:
    # JAX keeps traces by the function's identity, whatever has become of its globals. An unused
    # argument stays, or two programs that read different ones could have the same text.
    fresh = functools.partial(function)
    return jax.jit(fresh, keep_unused=True).trace(*arguments, **keywords)


def _executable(
    lowered: Lowered, arguments: Any, options: dict[str, Any], store: Store | None = None
) -> Compiled:
    build = partial(lowered.compile, options)
    if (found := _fingerprint(lowered)) is None:
        _keep_precision(lowered)
        return build()
    key = f"{found}{options}{list(filter(None, _devices_of(arguments))) or ''}"
    return remembered(key, partial(store, key, build) if store else build)


def _keep_precision(lowered: Lowered) -> None:
    """A callback may run on one of XLA's threads, which would not know of 64-bit arithmetic."""
    wide = jax.config.jax_enable_x64  # type: ignore[attr-defined]

    def call(callback: Callable[..., Any], *args: Any) -> Any:
        with jax.enable_x64(wide):
            return callback(*args)

    # JAX has no public way to reach them. Should this one go, such a callback raises an error.
    callbacks = getattr(lowered._lowering, "compile_args", {}).get("host_callbacks", [])
    callbacks[:] = [partial(call, c) if callable(c) else c for c in callbacks]


def jit_with_user_code(*static: str) -> Callable[[Function], Function]:
    """`jax.jit`, for a function whose `static` arguments may be a user's functions.

    Those can depend on globals, so a call that has one is traced again. One that has a
    `TracedEstimand` is already inside a program.
    """

    def decorate(function: Function) -> Function:
        jitted, signature = jax.jit(function, static_argnames=static), inspect.signature(function)

        @functools.wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            if has_tracers([kwargs.get(name) for name in static]):
                return function(*args, **kwargs)
            if not any(map(callable, (*args, *kwargs.values()))):
                return jitted(*args, **kwargs)
            arrays = signature.bind(*args, **kwargs).arguments
            fixed = {name: arrays.pop(name) for name in static if name in arrays}
            bound = functools.partial(function, **fixed)
            if not has_tracers(arrays):
                traced = _trace(bound, **arrays)
                if not _closes_over_tracers(traced, arrays):
                    return _executable(traced.lower(), arrays, {})(**arrays)
            return jax.jit(bound)(**arrays)

        for name in ("lower", "trace", "eval_shape", "clear_cache"):
            setattr(call, name, getattr(jitted, name))
        return call  # type: ignore[return-value]

    return decorate


def has_tracers(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


# `with compiling_for("cpu")` says so. JAX keeps the traces made for each platform apart.
compiling_for: Any = jax.make_user_context(None)


def default_device() -> Any:
    """Return the device on which JAX would now put a new array."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


def by_platform(
    *arrays: Any, cpu: Callable[..., Value], accelerator: Callable[..., Value]
) -> Value:
    """Apply the version that suits the device. Where that is known, only it is traced."""
    if (platform := compiling_for.value) is None:
        return lax.platform_dependent(*arrays, cpu=cpu, default=accelerator)
    return (cpu if platform == "cpu" else accelerator)(*arrays)
