"""Everything of a user's own that a function depends on: the code and the values that it reaches.

A study folder stores it to notice a change, and workers get it to compute what the caller would.
"""

import collections
import contextlib
import copyreg
import functools
import importlib.util
import inspect
import os
import sys
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from types import FunctionType, ModuleType, SimpleNamespace
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from causaljax.replicates._bytecode import Reading, Step, names_in_text, read_code
from causaljax.replicates._digests import PLAIN, Digests, fields_of_ours, wrapped_by
from causaljax.replicates._libraries import (
    is_users_class,
    is_users_file,
    is_users_function,
    is_users_module,
)
from causaljax.replicates._uncompiled import Uncompiled

ITSELF = "the function"
_DEEPEST, _MOST_KEYS = 4, 200  # within these, the parts of a value are recorded one by one
_NUMBERS = (bool, int, float, type(None), np.number, np.bool_)  # text may be a secret, so is hashed
_WHOLE = (*PLAIN, list, tuple, np.ndarray, jax.Array, pd.DataFrame, pd.Series, pd.Index)
_ABSENT = object()


class Binding(NamedTuple):
    """A value that a fresh import may not give. `assign(owner, key, value)` puts it back."""

    assign: Callable[[Any, Any, Any], None]
    owner: Any
    key: Any
    value: Any


@dataclass
class Footprint:
    """`code` and `values` hold a number or a hash for each label, such as "CUT in helper"."""

    code: dict[str, str] = field(default_factory=dict)
    values: dict[str, str] = field(default_factory=dict)
    bindings: list[Binding] = field(default_factory=list)


def users_parts(specifications: Any) -> dict[str, Any]:
    """Pick out by name what a user has put into our specifications, such as a tilt or a learner."""
    parts: dict[str, Any] = {}
    waiting, seen = [specifications], set[int]()
    for value in waiting:
        if isinstance(value, PLAIN) or id(value) in seen:
            continue
        seen.add(id(value))
        if (fields := fields_of_ours(value)) is not None:
            waiting += fields.values()
        elif isinstance(value, list | tuple):
            waiting += value
        elif not str(getattr(value, "__module__", "")).startswith("causaljax."):
            name = getattr(value, "__name__", type(value).__name__)
            parts[f"{name} ({len(parts) + 1})" if name in parts else name] = value
    return parts


def footprint_of(roots: Mapping[str, Any]) -> Footprint:
    """Follow named functions, or objects that hold them, through all of the user's own code."""
    walk = _Walk()
    for label, root in roots.items():
        walk.record(label, root)
    while walk.waiting:
        label, value = walk.waiting.popleft()
        if isinstance(value, FunctionType):
            walk.through_function(label, value)
        elif isinstance(value, type):
            walk.through_class(label, value)
        else:
            walk.through_module(label, value, [n for n in vars(value) if not n.startswith("__")])
    return walk.footprint


class _Walk:
    def __init__(self) -> None:
        self.footprint = Footprint()
        self.waiting: collections.deque[tuple[str, Any]] = collections.deque()
        self._labels: dict[Any, str] = {}
        self._taken: collections.Counter[str] = collections.Counter()
        self._libraries: set[str] = set()
        self._digests = Digests(self._name_of)

    def record(self, label: str, value: Any, depth: int = 0) -> None:
        """Record a small value part by part, so that a counter hides no setting beside it."""
        while isinstance(value, Uncompiled) or _is_wrapper(value):
            value = value.__wrapped__
        values = self.footprint.values
        if label == ITSELF and isinstance(value, FunctionType) and is_users_function(value):
            values[label] = self._name_of(value, ITSELF)  # so that its name is no part of it
        elif depth < _DEEPEST and (parts := _parts(value)) is not None:
            keys = () if fields_of_ours(value) is not None else [str(step) for step in parts]
            values[label] = f"#{self._digests.of([type(value), keys])}"
            for step, part in parts.items():
                self.record(f"{label}{step}", part, depth + 1)
        elif isinstance(value, _NUMBERS):
            values[label] = self._digests.of(value)
        else:
            values[label] = f"#{self._digests.of([value])}"

    def _name_of(self, value: Any, name: str | None = None) -> str:
        """Label a function, class or module, and have it walked if it is the user's."""
        if value in self._labels:
            return self._labels[value]
        if not _is_users(value):
            self._note_library(value)
        if not (_is_users(value) or _is_closure(value)):
            return value.__name__
        if name is None:
            name = getattr(value, "__qualname__", value.__name__).rpartition("<locals>.")[2]
        self._taken[name] += 1
        self._labels[value] = name if self._taken[name] == 1 else f"{name} ({self._taken[name]})"
        self.waiting.append((self._labels[value], value))
        return self._labels[value]

    def through_function(self, label: str, function: FunctionType) -> None:
        code, cells = function.__code__, _cells(function)
        if not is_users_function(function):  # as `jax.vmap` returns, around a user's function
            for name, value in cells.items():
                if not isinstance(value, str):  # which may be a copy of that function's docstring
                    self.record(f"{name} in {label}", value)
            return
        reading = read_code(code)
        self.footprint.code[label] = reading.digest
        for name, value in (_defaults(function) | vars(function)).items():
            if not name.startswith("__"):
                self.record(f"{name} in {label}", value)
        for name in ("__defaults__", "__kwdefaults__", "__dict__"):
            if getattr(function, name):
                self._bind(setattr, function, name, getattr(function, name))
        for name, value in cells.items():
            self._bind(_set_cell, function, code.co_freevars.index(name), value)
        for name, steps in (*reading.uses, *_named_indirectly(function, reading)):
            value = cells.get(name, function.__globals__.get(name, _ABSENT))
            if value is not _ABSENT and not name.startswith("__"):
                if name not in cells:
                    self._bind(_set_global, function, name, value)
                self._follow(name, value, steps, label)
        for module in _imported_within(function, reading):
            self.through_module(module.__name__, module, sorted(reading.names & set(vars(module))))
        if reading.names & {"environ", "getenv"}:
            for name in filter(str.isidentifier, reading.texts):
                self._bind(_set_variable, None, name, os.environ.get(name))
                self.record(f"the environment variable {name}", os.environ.get(name))

    def _follow(self, path: str, value: Any, steps: tuple[Step, ...], within: str) -> None:
        """Record only the part that is read, such as `options.effect` and not all the options."""
        for step in steps:
            if isinstance(value, ModuleType):
                self._note_library(value)
                part = vars(value).get(step.key, _ABSENT)
                is_set = part is not _ABSENT and (is_users_module(value) or _is_users(part))
                if is_set:
                    self._bind(_set_attribute, value, step.key, part)
                elif part is _ABSENT or _is_standard(value.__name__):
                    return  # such as sys.argv, whose other parts decide nothing
            else:
                part = (_parts(value) or {}).get(step, _ABSENT)
            if part is _ABSENT:
                break
            path, value = f"{path}{step}", part
        self.record(path if within == ITSELF else f"{path} in {within}", value)

    def through_class(self, label: str, kind: type) -> None:
        self.record(f"the bases of {label}", list(kind.__bases__))
        for name, member in list(vars(kind).items()):
            if functions := _functions_of(member):
                self.record(f"{label}.{name}", functions)
            elif name.startswith(("__", "_abc_")) or hasattr(type(member), "__get__"):
                continue
            else:
                self.record(f"{label}.{name}", member)
            if not name.startswith("__") and (isinstance(member, FunctionType) or not functions):
                self._bind(_set_attribute, kind, name, member)

    def through_module(self, label: str, module: ModuleType, names: list[str]) -> None:
        for name in names:
            self._bind(_set_attribute, module, name, vars(module)[name])
            self.record(f"{label}.{name}", vars(module)[name])

    def _note_library(self, value: Any) -> None:
        """A library's code is not walked, but a user may have set the numbers at its top."""
        name = value.__name__ if isinstance(value, ModuleType) else str(value.__module__)
        for each in {name, name.partition(".")[0]} - self._libraries:
            self._libraries.add(each)
            module = sys.modules.get(each)
            if module is None or _is_standard(each) or is_users_module(module):
                continue
            for key, setting in list(vars(module).items()):
                if isinstance(setting, PLAIN) and not key.startswith("_"):
                    self._bind(_set_attribute, module, key, setting)

    def _bind(self, assign: Any, owner: Any, key: Any, value: Any) -> None:
        self.footprint.bindings.append(Binding(assign, owner, key, value))


def _is_users(value: Any) -> bool:
    if isinstance(value, FunctionType):
        return is_users_function(value)
    if isinstance(value, ModuleType):
        return is_users_module(value)
    return isinstance(value, type) and is_users_class(value)


def _is_standard(module: str) -> bool:
    return module.partition(".")[0] in (*sys.stdlib_module_names, "causaljax")


def _is_wrapper(value: Any) -> bool:
    """Whether it is a library's object, such as `jax.jit` returns, with only a function in it."""
    is_object = not isinstance(value, FunctionType | type) and not inspect.ismethod(value)
    return is_object and wrapped_by(value) is not None and not is_users_class(type(value))


def _is_closure(value: Any) -> bool:
    """Whether it is a function that a library has made for the user, and is not importable."""
    if not (isinstance(value, FunctionType) and value.__closure__):
        return False
    innermost = inspect.unwrap(value)
    return _is_users(innermost) or "<locals>" in getattr(innermost, "__qualname__", "")


def _parts(value: Any) -> dict[Step, Any] | None:
    """Return the named parts of a small dict or of a plain object, or None for any other value."""
    if isinstance(value, dict):
        if len(value) > _MOST_KEYS or not all(isinstance(key, str) for key in value):
            return None
        return {Step(key, is_item=True): part for key, part in value.items()}
    attributes: Mapping[str, Any] | None = fields_of_ours(value)
    if isinstance(value, functools.partial):
        attributes = {"func": value.func, "args": value.args, "keywords": value.keywords}
    elif inspect.ismethod(value):
        attributes = {"__func__": value.__func__, "__self__": value.__self__}
    elif isinstance(value, SimpleNamespace):
        attributes = vars(value)
    elif attributes is None and not isinstance(value, _WHOLE):
        attributes = _attributes(value)
    if attributes is None:
        return None
    return {Step(key, is_item=False): part for key, part in attributes.items()}


def _attributes(value: Any) -> dict[str, Any] | None:
    """Return an object's attributes, if pickling it would keep nothing else."""
    try:
        build, arguments, state, *items = value.__reduce_ex__(4)
    except Exception:
        return None
    is_plain = build is copyreg.__newobj__ and len(arguments) == 1 and not any(items)  # type: ignore[attr-defined]
    return (state or {}) if is_plain and isinstance(state, dict | None) else None


def _cells(function: FunctionType) -> dict[str, Any]:
    cells = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # it has no value yet
            cells[name] = cell.cell_contents
    return cells


def _defaults(function: FunctionType) -> dict[str, Any]:
    names = function.__code__.co_varnames[: function.__code__.co_argcount]
    by_position = zip(reversed(names), reversed(function.__defaults__ or ()), strict=False)
    return dict(by_position) | (function.__kwdefaults__ or {})


def _named_indirectly(function: FunctionType, reading: Reading) -> list[tuple[str, tuple[()]]]:
    """List the globals that it may reach through text: a formula, a query or `globals()`."""
    scope = function.__globals__
    texts = [*reading.texts, *(scope.get(name) for name, _ in reading.uses)]
    texts += [*_cells(function).values(), *_defaults(function).values()]
    names = [name for text in texts if isinstance(text, str) for name in names_in_text(text)]
    if reading.names & {"globals", "eval"}:
        names += [name for name, value in scope.items() if isinstance(value, FunctionType)]
        names += [word for text in reading.texts for word in names_in_text(f"~({text})")]
    return [(name, ()) for name in dict.fromkeys(names)]


def _imported_within(function: FunctionType, reading: Reading) -> Iterator[ModuleType]:
    """Yield the user's modules that a function imports in its body, as that would import them."""
    for name, dots in reading.imports:
        with contextlib.suppress(Exception):  # the function meets that error itself, if it matters
            package = function.__globals__.get("__package__")
            whole = importlib.util.resolve_name("." * dots + name, package)
            if whole not in sys.modules:
                top = importlib.util.find_spec(whole.partition(".")[0])
                if top and top.has_location and is_users_file(str(top.origin)):
                    importlib.import_module(whole)
            if is_users_module(sys.modules[whole]):
                yield sys.modules[whole]


def _functions_of(member: Any) -> list[Any]:
    """List the functions of a method or a property of a class."""
    if isinstance(member, FunctionType) or _is_wrapper(member):
        return [member]
    if isinstance(member, staticmethod | classmethod):
        return [member.__func__]
    if isinstance(member, property):
        return [member.fget, member.fset]
    return [member.func] if isinstance(member, functools.cached_property) else []


def _is_same(first: Any, second: Any) -> bool:
    """An equal copy must not replace such a value as `np.nan`, which libraries know by identity."""
    return first is second or (isinstance(first, PLAIN) and repr(first) == repr(second))


def _set_global(function: FunctionType, name: str, value: Any) -> None:
    if not _is_same(function.__globals__.get(name, _ABSENT), value):
        function.__globals__[name] = value


def _set_cell(function: FunctionType, place: int, value: Any) -> None:
    assert function.__closure__ is not None
    function.__closure__[place].cell_contents = value


def _set_attribute(owner: type | ModuleType, name: str, value: Any) -> None:
    if not _is_same(vars(owner).get(name, _ABSENT), value):
        setattr(owner, name, value)


def _set_variable(_: None, name: str, value: str | None) -> None:
    os.environ.pop(name, None)
    if value is not None:
        os.environ[name] = value
