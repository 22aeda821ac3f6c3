"""Compiled programs on disk, by their whole text and all else that compiling depends on."""

import contextlib
import functools
import hashlib
import os
import platform
import re
import tempfile
import zlib
from collections.abc import Callable
from importlib import metadata
from pathlib import Path

import jax
from jax.experimental import serialize_executable
from jax.stages import Compiled, Lowered

from causaljax._runtime import worker_threads

_LIMIT = 2**30
_ENTRY = re.compile(r".*\.(program|draft)|jit_.*-(cache|atime)")  # the last are version 0.1's
_COMPILER_SETTING = re.compile("optimiz|effort|fitting|xla|cpu|partitioner")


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


def on_disk(key: str, lowered: Lowered, build: Callable[[], Compiled]) -> Compiled:
    """Load a program, or build and store it. Trouble with the disk costs only a compilation."""
    if (place := folder()) is None or jax.device_count() > 1:
        return build()
    settings = sorted(
        item for item in jax.config.values.items() if _COMPILER_SETTING.search(item[0])
    )
    name = hashlib.sha256(f"{key}{_machine()}{settings}{worker_threads()}".encode()).hexdigest()
    entry = place / f"{name}.program"
    with contextlib.suppress(Exception):  # zlib's checksum finds a damaged entry
        stored = zlib.decompress(entry.read_bytes())
        found = serialize_executable.deserialize_and_load(stored, lowered.in_tree, lowered.out_tree)
        with contextlib.suppress(OSError):
            entry.touch()
        return found
    program = build()
    with contextlib.suppress(Exception):
        _write(entry, zlib.compress(serialize_executable.serialize(program)[0], 1))
    with contextlib.suppress(OSError):
        _evict(place)
    return program


@functools.cache
def _machine() -> str:
    """Identify the processor, since machines that differ may share one home folder."""
    processor = [platform.node(), platform.processor()]
    with contextlib.suppress(OSError):
        first = Path("/proc/cpuinfo").read_text().partition("\n\n")[0]
        named = r"^(?:model|cpu family|flags|Features|CPU part).*"
        processor = re.findall(named, first, re.MULTILINE) or processor
    device = jax.devices()[0]
    compiler = jax.__version__, metadata.version("jaxlib"), device.client.platform_version
    return f"{platform.machine()}{processor}{device.device_kind}{compiler}{os.getenv('XLA_FLAGS')}"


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
