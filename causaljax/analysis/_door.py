"""What every data-frame door does around its own work."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec, TypeVar

from causaljax._errors import recording
from causaljax._runtime import in_float64

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")


def front_door(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """It runs in float64, and its result remembers the call and the warnings, for a report."""
    parameters = inspect.signature(function).parameters

    @functools.wraps(function)
    def recorded(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Value:
        given = dict(zip(parameters, args, strict=False)) | kwargs
        texts = {name: _text(value) for name, value in given.items() if name != "data"}
        lines = (f"    {n}={t},\n" for n, t in texts.items() if t != _text(parameters[n].default))
        with recording(f"cj.{function.__name__}(\n    data,\n{''.join(lines)})"):
            return function(*args, **kwargs)

    return in_float64(recorded)


def _text(value: Any) -> str:
    return getattr(value, "__name__", repr(value)) if inspect.isfunction(value) else repr(value)


def gather(kind: type[Value], arguments: Mapping[str, Any], **others: Any) -> Value:
    """A record of those of a door's `arguments` that it has fields for."""
    names = inspect.signature(kind).parameters
    return kind(**{name: value for name, value in arguments.items() if name in names} | others)
