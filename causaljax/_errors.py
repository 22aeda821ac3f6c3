"""What the package raises and warns, and the checks on options that every layer shares."""

import contextlib
import difflib
import functools
import importlib
import inspect
import numbers
import os
import sys
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType


class DataError(ValueError):
    """The data, or an option, cannot be used. The message names the cause and the cure."""


class ConvergenceError(RuntimeError):
    """A fit has no solution, or none was found. The message names the cause and the cure."""


class NotEstimableError(Exception):
    """The call is sound, but these rows give no such number, as when an arm has no events."""


class NoEstimateError(NotEstimableError, DataError):
    """The data show by themselves that the estimate does not exist."""


class InfiniteEstimateError(NotEstimableError, ConvergenceError):
    """A fit shows that the estimate does not exist."""


class CausalWarning(UserWarning):
    """The result stands, but something about it needs the analyst's attention."""


@dataclass
class Record:
    """The calls that made a result, and all their warnings."""

    calls: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


_RECORD: ContextVar[Record | None] = ContextVar("record", default=None)
_SUBJECT: ContextVar[str] = ContextVar("subject", default="")


def current_record() -> Record:
    return _RECORD.get() or Record()


@contextlib.contextmanager
def recording(call: str) -> Iterator[None]:
    """Record a call and its warnings for a report. A nested call joins the outer one's record."""
    token = _RECORD.set(record := current_record())
    record.calls.append(call)
    try:
        yield
    finally:
        _RECORD.reset(token)


@contextlib.contextmanager
def about(name: str) -> Iterator[None]:
    """Name one of several analyses in its warnings and errors."""
    token = _SUBJECT.set(f"{_SUBJECT.get()}{name}: ")
    try:
        yield
    except (DataError, ConvergenceError) as error:
        raise type(error)(f"{name}: {error}") from None
    finally:
        _SUBJECT.reset(token)


def warn(message: str) -> None:
    """Warn at the user's own line, however deep in the package or in JAX the call is."""
    message = _SUBJECT.get() + message
    current_record().warnings.append(message)
    files = (getattr(sys.modules.get(name), "__file__", None) for name in (__package__, "jax"))
    package = tuple(f"{Path(file).parent}{os.sep}" for file in files if file)
    package += (contextlib.__file__, functools.__file__)
    frame, depth = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, CausalWarning, stacklevel=depth)


def listing(items: Iterable[object], most: int = 8) -> str:
    shown = [repr(item) for item in items]
    rest = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def number(value: float) -> str:
    return f"{value:,.1f}" if round(abs(value), 1) >= 1000 else f"{value:.4g}"


def p_text(p_value: float) -> str:
    """Write "p = 0.03", or a bound for a p-value that is too small for floating point."""
    return "p < 1e-300" if p_value < 1e-300 else f"p = {p_value:.2g}"


def suggestion(word: object, known: Iterable[object]) -> str:
    folded = {str(name).casefold(): name for name in known}
    nearest = difflib.get_close_matches(str(word).casefold(), folded, n=1, cutoff=0.5)
    return f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""


def check_choice(option: str, value: object, choices: Collection[object]) -> None:
    if not isinstance(value, str | None) or value not in choices:
        raise DataError(
            f"{option} cannot be {value!r}.{suggestion(value, choices)} "
            f"The choices are {listing(choices, 20)}."
        )


def check_name(name: object) -> None:
    if not isinstance(name, str | numbers.Number | tuple):
        raise DataError(f"Give a column's name, not a {type(name).__name__}.")


def is_one_number(value: object) -> bool:
    """Whether it is a Python number, or a NumPy or JAX scalar, which may be traced."""
    return isinstance(value, numbers.Real) or getattr(value, "shape", None) == ()


def check_count(option: str, value: object, least: int = 1, most: int | None = None) -> None:
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not whole or not least <= int(value) <= (most or float("inf")):  # type: ignore[call-overload]
        allowed = f"from {least} to {most:,}" if most else f"of at least {least}"
        raise DataError(f"{option} must be a whole number {allowed}, not {value!r}.")


def check_between(option: str, value: object, low: float, high: float) -> None:
    if not isinstance(value, numbers.Real) or not low < float(value) < high:
        allowed = f"above {low:g}" + (f" and below {high:g}" if high < float("inf") else "")
        raise DataError(f"{option} must be a number {allowed}, not {value!r}.")


def check_keywords(function: Callable[..., object], name: str, given: Iterable[str]) -> None:
    known = inspect.signature(function).parameters
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in known.values()):
        return
    for keyword in given:
        if keyword not in known:
            raise TypeError(f"{name}() has no option {keyword!r}.{suggestion(keyword, known)}")


def require_package(module: str, extra: str, purpose: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise DataError(
            f"{purpose} needs the package {module}. Install it with `pip install {module}`, or as "
            f"the extra causaljax[{extra}]: `pip install '.[{extra}]'` in a clone."
        ) from None
