"""Telling a user's own code from that of Python, of causaljax and of installed libraries."""

import functools
import sys
import sysconfig
from pathlib import Path
from types import FunctionType, ModuleType

_OURS = Path(__file__).parents[1]
_INSTALLED = ("site-packages", "dist-packages")


def is_users_function(function: FunctionType) -> bool:
    file = function.__code__.co_filename
    if file.startswith("<"):  # typed at a prompt, or generated, as a dataclass's methods are
        module = sys.modules.get(function.__globals__.get("__name__", ""))
        return not file.startswith("<frozen") and (module is None or is_users_module(module))
    return is_users_file(file)


def is_users_class(kind: type) -> bool:
    module = sys.modules.get(kind.__module__)
    return module is None or is_users_module(module)


def is_users_module(module: ModuleType) -> bool:
    known = vars(module)
    if (name := known.get("__name__", "")) == "__main__":
        return True
    if place := known.get("__file__") or next(iter(known.get("__path__", ())), None):
        return is_users_file(place)
    parent = sys.modules.get(name.partition(".")[0], module)
    if parent is not module:
        return is_users_module(parent)
    return name not in sys.stdlib_module_names


@functools.cache
def is_users_file(file: str) -> bool:
    """What was installed from a package index is a library. A user's own installation is not."""
    path = Path(file)
    for folder in path.parents:
        if folder.name in _INSTALLED:
            return path.relative_to(folder).parts[0] not in _from_an_index(folder)
    standard = (sysconfig.get_path(name) for name in ("stdlib", "platstdlib"))
    homes = [_OURS, *map(Path, standard), Path(sys.base_prefix) / "DLLs"]
    return not any(map(path.is_relative_to, homes))


@functools.cache
def _from_an_index(folder: Path) -> set[str]:
    """List the packages in a folder, less those that pip took from a local folder or from git."""
    names = {entry.name for entry in folder.iterdir()} if folder.is_dir() else set()
    for origin in folder.glob("*.dist-info/direct_url.json"):
        installer, files = (origin.with_name(name) for name in ("INSTALLER", "RECORD"))
        if files.is_file() and not (installer.is_file() and "conda" in installer.read_text()):
            lines = files.read_text(encoding="utf-8").splitlines()
            names -= {line.partition(",")[0].partition("/")[0] for line in lines}
    return names | {_OURS.name}
