"""The package's version, and a hash of its code, which its stored programs depend on."""

import functools
import hashlib
import os
from collections.abc import Iterator
from pathlib import Path

VERSION = "0.4.0"

_PACKAGE = Path(__file__).parent


def source_digest() -> str | None:
    """Hash the source and the tree kernel.

    Returns None if they changed after the package was imported, since the running code may then be
    the old, the new, or some of each.
    """
    try:
        digest = _digest()
    except OSError:
        return None
    return digest if _AT_IMPORT and _stamps() == _AT_IMPORT else None


@functools.cache
def _digest() -> str:
    digest = hashlib.sha256()
    for name in sorted(_AT_IMPORT):
        digest.update(hashlib.sha256(Path(name).read_bytes()).digest())
    return digest.hexdigest()


def _stamps() -> dict[str, tuple[int, ...]]:
    """Return each file's size and times of change, or nothing if the package is not a folder."""
    try:
        found = {entry.path: entry.stat() for entry in _files(_PACKAGE)}
    except OSError:
        return {}
    return {name: (s.st_size, s.st_mtime_ns, s.st_ctime_ns) for name, s in found.items()}


def _files(folder: str | Path) -> Iterator[os.DirEntry[str]]:
    for entry in list(os.scandir(folder)):
        if entry.name.endswith((".py", ".so", ".pyd")):
            yield entry
        elif entry.is_dir() and entry.name != "__pycache__":
            yield from _files(entry.path)


_AT_IMPORT = _stamps()
