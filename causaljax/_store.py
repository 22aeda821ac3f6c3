"""Finding the programs of built-in code without tracing it, and keeping them on disk."""

import contextlib
import dataclasses
import functools
import hashlib
import os
import pickle
import platform
import re
import sys
import tempfile
import zlib
from collections.abc import Callable, Hashable
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
import scipy
from jax.experimental import serialize_executable
from jax.stages import Compiled

from causaljax._runtime import core_count, side_by_side
from causaljax._source import source_digest
from causaljax.core._programs import (
    Store,
    Work,
    compile_once,
    compiler_options,
    default_device,
    lower,
    remembered,
    target_platform,
)
from causaljax.learners.trees._native import kernel

_LIMIT = 2**30
_ENTRY = re.compile(r".*\.(program|draft)|jit_.*-(cache|atime)")  # the last are version 0.1's
# JAX defines more settings as it imports more of itself, so the list is taken once.
_SETTINGS = sorted(name for name in jax.config.values if not re.search("cache|_log|explain", name))


def on_disk(key: str, build: Callable[[], Compiled]) -> Compiled:
    """Load a program, or build and store it. Trouble with the disk costs only a compilation."""
    if (place := folder()) is None:
        return build()
    values, device = jax.config.values, default_device()
    settings = [values[name] for name in _SETTINGS]
    name = hashlib.sha256(f"{key}{_machine(device)}{settings}{core_count()}".encode()).hexdigest()
    entry = place / f"{name}.program"
    with contextlib.suppress(Exception):  # zlib's checksum finds a damaged entry
        found = _load(zlib.decompress(entry.read_bytes()), device)
        with contextlib.suppress(OSError):
            entry.touch()
        return found
    program = build()
    with contextlib.suppress(Exception):
        _write(entry, zlib.compress(pickle.dumps(serialize_executable.serialize(program)), 1))
    with contextlib.suppress(OSError):
        _evict(place)
    return program


def known_program(
    key: Hashable,
    function: Callable[..., Any],
    *arguments: Any,
    work: Work,
    store: Store = on_disk,
    beside: Callable[[Any], object] | None = None,
) -> Compiled:
    """Return the program of built-in code. It is traced only if it must be compiled.

    The `key` must determine what `function` computes from arguments of these shapes. While it
    compiles, a spare core calls `beside` with the shapes of its results, to compile what follows.
    """
    leaves, structure = jax.tree.flatten(arguments)
    shapes = [(leaf.shape, str(leaf.dtype), _sharding(leaf)) for leaf in leaves]
    whole = key, work, target_platform(), str(default_device()), structure, *shapes

    def build() -> Compiled:
        lowered = lower(function, *jax.tree.map(_example, arguments))
        steps: list[Callable[[], Any]] = [
            functools.partial(lowered.compile, compiler_options(work))
        ]
        if beside is not None and core_count() > 1:
            steps.append(functools.partial(beside, jax.tree.map(_shape, lowered.out_info)))
        return side_by_side(steps)[0]

    def find() -> Compiled:
        if (name := _name(whole)) is None:
            return compile_once(
                function, *jax.tree.map(_example, arguments), work=work, store=store
            )
        return store(name, build)

    return remembered(whole, find)


def _example(leaf: Any) -> Any:
    return leaf if isinstance(leaf, jax.ShapeDtypeStruct) else _shape(leaf)


def _shape(leaf: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype)


def _sharding(leaf: Any) -> str | None:
    is_placed = isinstance(leaf, jax.ShapeDtypeStruct) and leaf.sharding is not None
    return str(leaf.sharding) if is_placed else None


def _name(key: Hashable) -> str | None:
    """Write out a key so that other processes can find it, or return None if it cannot be."""
    with contextlib.suppress(LookupError):
        if (source := source_digest()) is not None:
            return f"{source}{isinstance(kernel(), str)}{_written(key)}"
    return None


def _written(part: Any) -> str:
    """Raises LookupError for anything that its text and the package's source do not determine."""
    kind = type(part)
    if part is None or kind in (bool, int, float, str) or isinstance(part, np.generic):
        return repr(part)
    if kind is jax.tree_util.PyTreeDef:
        return str(part)
    if isinstance(part, tuple):
        return f"{'' if kind is tuple else _written(kind)}({','.join(map(_written, part))})"
    if dataclasses.is_dataclass(kind):
        values = tuple(getattr(part, field.name) for field in dataclasses.fields(part))
        return _written(kind) + _written(values)
    module, name = getattr(part, "__module__", ""), getattr(part, "__qualname__", "")
    found: Any = sys.modules[module] if module.startswith("causaljax.") else None
    for attribute in name.split("."):
        found = getattr(found, attribute, None)
    if found is not part:
        raise LookupError(name)
    return f"{module}.{name}"


def folder() -> Path | None:
    """Return the folder of stored programs, or None if JAX's cache is off or has its own folder."""
    settings = jax.config.values
    if not settings["jax_enable_compilation_cache"] or settings["jax_compilation_cache_dir"]:
        return None
    try:
        found = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "causaljax"
        found.mkdir(parents=True, exist_ok=True, mode=0o700)
        # A program is code, so nobody else may have been able to write it.
        held = found.stat()
        own = os.name != "posix" or (held.st_uid == os.getuid() and not held.st_mode & 0o022)
    except (OSError, RuntimeError):
        return None
    return found if own else None


def _load(stored: bytes, device: Any) -> Compiled:
    # JAX sets up the libraries that a program calls when it traces one, and here it has not.
    kernel()
    if b"lapack_" in stored:
        _set_up_lapack()
    program, inputs, outputs = pickle.loads(stored)
    return serialize_executable.deserialize_and_load(
        program, inputs, outputs, device.client, [device]
    )


@functools.cache
def _set_up_lapack() -> None:
    lower(jax.lax.linalg.cholesky, np.eye(1, dtype=np.float32))


@functools.cache
def _machine(device: Any) -> str:
    """Identify the processor, since machines that differ may share one home folder."""
    processor = [platform.node(), platform.processor()]
    with contextlib.suppress(OSError):
        first = Path("/proc/cpuinfo").read_text().partition("\n\n")[0]
        named = r"^(?:model|cpu family|flags|Features|CPU part).*"
        processor = re.findall(named, first, re.MULTILINE) or processor
    versions = [each.__version__ for each in (jax, jaxlib, np, scipy)] + [
        metadata.version("jaxopt")
    ]
    compiler = sys.version, versions, device.client.platform_version, os.getenv("XLA_FLAGS")
    return f"{platform.machine()}{processor}{device}{device.device_kind}{compiler}"


def _write(entry: Path, content: bytes) -> None:
    """Write an entry under a temporary name first, since other processes may be writing it too."""
    handle, draft = tempfile.mkstemp(".draft", dir=entry.parent)
    try:
        with os.fdopen(handle, "wb") as file:
            file.write(content)
        Path(draft).replace(entry)
    finally:
        Path(draft).unlink(missing_ok=True)


def _evict(place: Path) -> None:
    """Remove the entries that were used longest ago, until the rest fit."""
    chosen = jax.config.values["jax_compilation_cache_max_size"]
    room = _LIMIT if chosen < 0 else chosen
    entries = {path: path.stat() for path in place.iterdir() if _ENTRY.fullmatch(path.name)}
    for path in sorted(entries, key=lambda path: -entries[path].st_mtime_ns):
        room -= entries[path].st_size
        if room < 0:
            path.unlink(missing_ok=True)
