"""Putting the caller's values back into code that a worker has imported afresh."""

import os
from collections.abc import Callable
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

from causaljax.replicates._digests import PLAIN


class Binding(NamedTuple):
    """One value. `assign(owner, key, value)` puts it back."""

    assign: Callable[[Any, Any, Any], None]
    owner: Any
    key: Any
    value: Any


def _has(scope: Any, name: str, value: Any) -> bool:
    """An equal copy must not replace such a value as `np.nan`, which libraries know by identity."""
    if name not in scope:
        return False
    return scope[name] is value or (isinstance(value, PLAIN) and repr(scope[name]) == repr(value))


def set_global(function: FunctionType, name: str, value: Any) -> None:
    if not _has(function.__globals__, name, value):
        function.__globals__[name] = value


def set_attribute(owner: type | ModuleType, name: str, value: Any) -> None:
    if not _has(vars(owner), name, value):
        setattr(owner, name, value)


def set_cell(function: FunctionType, place: int, value: Any) -> None:
    assert function.__closure__ is not None
    function.__closure__[place].cell_contents = value


def set_variable(_: None, name: str, value: str | None) -> None:
    os.environ.pop(name, None)
    if value is not None:
        os.environ[name] = value
