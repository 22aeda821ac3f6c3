"""Compiling, and keeping what was compiled. A cache may never change a result."""

import functools
import hashlib
import inspect
import re
import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable, MutableMapping
from functools import partial
from typing import Any, Literal, Protocol, TypeVar

import jax

Work = Literal["brief", "short", "light", "heavy"]

Function = TypeVar("Function", bound=Callable[..., Any])

# Each holds hundreds of memory maps, and a Linux process crashes when it has about 65,000.
KEPT_EXECUTABLES = 16
_EXECUTABLES: OrderedDict[str, jax.stages.Compiled] = OrderedDict()
_BUILDING: MutableMapping[str, Any] = weakref.WeakValueDictionary()  # a lock for each
_LOCK = threading.Lock()


@functools.cache
def compiler_options(work: Work) -> dict[str, Any]:
    """CPU settings that trade compile time against speed, by how much work the program will do."""
    if jax.default_backend() != "cpu":
        return {}
    # The older emitters, where XLA still has them, compile twice as fast but scatter slowly.
    old = work != "heavy" and _has_old_emitters()
    emitters = {"xla_cpu_use_fusion_emitters": False} if old else {}
    if work == "brief":
        return emitters | {"xla_backend_optimization_level": 0}
    options: dict[str, Any] = emitters | {"xla_cpu_prefer_vector_width": 512}
    if work == "short":
        options |= {"xla_backend_optimization_level": 1, "xla_cpu_parallel_codegen_split_count": 1}
    return options


def _has_old_emitters() -> bool:
    try:
        jax.jit(lambda: 0).lower().compile({"xla_cpu_use_fusion_emitters": False})
    except jax.errors.JaxRuntimeError:
        return False
    return True


class Store(Protocol):
    """Where programs outlive the process."""

    def __call__(
        self, key: str, lowered: jax.stages.Lowered, build: Callable[[], jax.stages.Compiled]
    ) -> jax.stages.Compiled:
        """The program that it has under this key, or else the one that `build` compiles."""


def compile_once(
    function: Callable[..., Any], *arguments: Any, work: Work, store: Store | None = None
) -> jax.stages.Compiled:
    """Trace `function` anew, and compile it unless the very same program is at hand."""
    return _executable(_trace(function, *arguments), compiler_options(work), store)


def _trace(function: Callable[..., Any], *arguments: Any, **keywords: Any) -> jax.stages.Traced:
    # JAX keeps traces by the function's identity, whatever has become of its globals. An unused
    # argument stays, or two programs that read different ones could have the same text.
    fresh = functools.partial(function)
    return jax.jit(fresh, keep_unused=True).trace(*arguments, **keywords)


def _executable(
    traced: jax.stages.Traced, options: dict[str, Any], store: Store | None = None
) -> jax.stages.Compiled:
    lowered = traced.lower()
    text = lowered.as_text()
    # The text omits a callback's Python, and constants that JAX passes as hidden arguments.
    if re.search(r'callback\w*["(]|jax\.const', text):
        _keep_precision(lowered)
        return lowered.compile(options)
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    key = hashlib.sha256(
        f"{options}{device}{lowered.in_tree}{lowered.out_tree}{text}".encode()
    ).hexdigest()
    build = partial(lowered.compile, options)
    with _LOCK:
        building = _BUILDING.setdefault(key, threading.Lock())
    with building:
        executable = _EXECUTABLES.get(key) or (store(key, lowered, build) if store else build())
        _keep(key, executable)
    return executable


def _keep(key: str, executable: jax.stages.Compiled) -> None:
    with _LOCK:
        _EXECUTABLES[key] = executable
        _EXECUTABLES.move_to_end(key)
        if len(_EXECUTABLES) > KEPT_EXECUTABLES:
            _EXECUTABLES.popitem(last=False)


def _keep_precision(lowered: jax.stages.Lowered) -> None:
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
                # JAX passes a traced value that the function closes over as one more input.
                inputs = len(traced.jaxpr.in_avals)
                if inputs == len(jax.tree.leaves(arrays)) and not has_tracers(traced.jaxpr.consts):
                    return _executable(traced, {})(**arrays)
            return jax.jit(bound)(**arrays)

        for name in ("lower", "trace", "eval_shape", "clear_cache"):
            setattr(call, name, getattr(jitted, name))
        return call  # type: ignore[return-value]

    return decorate


def has_tracers(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))
