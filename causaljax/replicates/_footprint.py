"""Everything of a user's own that a function depends on: the code and the values that it reaches.

A study folder stores it to notice a change, and workers get it to compute what the caller would.
"""

import collections
import contextlib
import importlib.util
import inspect
import os
import re
import sys
import threading
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from types import FunctionType, ModuleType
from typing import Any

import numpy as np
import pandas as pd

from causaljax.replicates._bindings import (
    Binding,
    set_attribute,
    set_cell,
    set_global,
    set_variable,
)
from causaljax.replicates._bytecode import Reading, Step, names_in_formula, read_code
from causaljax.replicates._digests import PLAIN, Digests, fields_of_ours
from causaljax.replicates._libraries import (
    is_users_class,
    is_users_file,
    is_users_function,
    is_users_module,
)
from causaljax.replicates._object_parts import (
    behaviour_of,
    cells_of,
    defaults_of,
    is_wrapper,
    parts_of,
)
from causaljax.replicates._uncompiled import Uncompiled

ITSELF = "the function"
LIST = "#list "  # how the record of a list begins
_DEEPEST = 6  # down to here, the parts of a value are recorded one by one
_MOST_KNOTS = 20
_NUMBERS = (bool, int, float, type(None), np.number, np.bool_)  # text may be a secret, so is hashed
_LOCKS = (type(threading.Lock()), type(threading.RLock()))  # a worker keeps its own
_ABSENT = object()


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
        while walk.waiting:
            walk.through(*walk.waiting.popleft())
        walk.through_text()
    return walk.footprint


class _Walk:
    def __init__(self) -> None:
        self.footprint = Footprint()
        self.waiting: collections.deque[tuple[str, Any]] = collections.deque()
        self._labels: dict[Any, str] = {}
        self._taken: collections.Counter[str] = collections.Counter()
        self._libraries: set[str] = set()
        self._digests = Digests(self._name_of)
        # What all the code so far has of text and of names, and one function for each module.
        self._texts: dict[str, None] = {}
        self._names: set[str] = set()
        self._scopes: dict[int, FunctionType] = {}

    def record(self, label: str, value: Any, within: tuple[int, ...] = ()) -> None:
        """Record a small value part by part, so that a counter hides no setting beside it."""
        while isinstance(value, Uncompiled) or is_wrapper(value):
            for name, other in vars(value).items():  # such as the rule of a `jax.custom_jvp`
                if isinstance(other, FunctionType) and other is not value.__wrapped__:
                    self.record(f"{label}.{name}", other, within)
            value = value.__wrapped__
        if isinstance(value, str):
            self._texts[value] = None
        is_shallow = len(within) < _DEEPEST and id(value) not in within
        parts = parts_of(value) if is_shallow else None
        if label == ITSELF and isinstance(value, FunctionType) and is_users_function(value):
            mark = self._name_of(value, ITSELF)  # so that its own name is no part of it
        elif parts is not None:
            mark = self._outline(value, parts)
        elif isinstance(value, _NUMBERS):
            mark = self._digests.of(value)
        else:
            mark = (LIST if type(value) is list else "#") + self._digests.of([value])
        self.footprint.values[label] = mark
        for step, part in (parts or {}).items():
            self.record(f"{label}{step}", part, (*within, id(value)))

    def _outline(self, value: Any, parts: dict[Step, Any]) -> str:
        """Hash a value's type and its parts' names. A library's object may gain attributes."""
        is_own = is_users_class(type(value))
        names = [str(step) for step in parts if step.is_item or is_own]
        return (LIST if type(value) is list else "#") + self._digests.of([type(value), names])

    def through(self, label: str, value: Any) -> None:
        if isinstance(value, FunctionType):
            self._through_function(label, value)
        elif isinstance(value, type):
            self._through_class(label, value)
        else:
            self._through_module(value, [name for name in vars(value) if not name.startswith("__")])

    def _name_of(self, value: Any, name: str | None = None) -> str:
        """Label a function, class or module, and have it walked if it is the user's."""
        if value in self._labels:
            return self._labels[value]
        if not _is_users(value):
            self._note_library(value)
        if not (_is_users(value) or _is_closure(value)):
            library = str(getattr(value, "__module__", "")).partition(".")[0]
            return f"{library} {value.__name__}"
        if name is None:
            name = getattr(value, "__qualname__", value.__name__).rpartition("<locals>.")[2]
        if not _is_users(value):  # or another version of its library could renumber the user's
            name = f"a wrapper of {name}"
        self._taken[name] += 1
        self._labels[value] = name if self._taken[name] == 1 else f"{name} ({self._taken[name]})"
        self.waiting.append((self._labels[value], value))
        return self._labels[value]

    def _through_function(self, label: str, function: FunctionType) -> None:
        code, cells = function.__code__, cells_of(function)
        if not is_users_function(function):  # as `jax.vmap` returns, around a user's function
            for name, value in cells.items():
                if not isinstance(value, str):  # which may be a copy of that function's docstring
                    self.record(f"{name} in {label}", value)
            return
        reading = read_code(code)
        self.footprint.code[label] = reading.digest
        self._texts |= dict.fromkeys(reading.texts)
        self._names |= reading.names
        self._scopes.setdefault(id(function.__globals__), function)
        for name, value in (defaults_of(function) | vars(function)).items():
            if not name.startswith("__"):
                self.record(f"{name} in {label}", value)
        for name in ("__defaults__", "__kwdefaults__", "__dict__"):
            if getattr(function, name):
                self._bind(setattr, function, name, getattr(function, name))
        for name, value in cells.items():
            self._bind(set_cell, function, code.co_freevars.index(name), value)
        where = "" if label == ITSELF else f" in {label}"
        for name, steps in reading.uses:
            if name.startswith("__"):
                continue
            value = cells.get(name, function.__globals__.get(name, _ABSENT))
            if value is _ABSENT:  # a built-in, which a global may later hide
                self.footprint.values[f"{name}{where}"] = "#"
                continue
            if name not in cells:
                self._bind(set_global, function, name, value)
            self._follow(name, value, steps, where)
        for module in _imported_within(function, reading):
            self._through_module(module, sorted(reading.names & set(vars(module))))

    def _follow(self, path: str, value: Any, steps: tuple[Step, ...], where: str) -> None:
        """Record only the part that is read, such as `options.effect` and not all the options."""
        whole = None if isinstance(value, ModuleType) else path + "".join(map(str, steps))
        for step in steps:
            if isinstance(value, ModuleType):
                self._note_library(value)
                part = vars(value).get(step.key, _ABSENT)
                if part is not _ABSENT and (is_users_module(value) or _is_users(part)):
                    self._bind(set_attribute, value, step.key, part)
                elif part is _ABSENT or _is_standard(value.__name__):
                    return  # such as sys.argv, whose other parts decide nothing
            elif (part := (parts_of(value) or {}).get(step, _ABSENT)) is _ABSENT:
                part = self._constant_of_class(value, step)
            if part is _ABSENT:
                break
            path, value = f"{path}{step}", part
        if whole not in (None, path):  # had all the steps been followed, this would be its label
            self.footprint.values.setdefault(f"{whole}{where}", "#")
        self.record(f"{path}{where}", value)

    def _constant_of_class(self, value: Any, step: Step) -> Any:
        """Return a number or a text that a user's class, or an instance of it, has by a name."""
        if step.is_item or not (isinstance(value, type) or parts_of(value) is not None):
            return _ABSENT
        for kind in (value if isinstance(value, type) else type(value)).__mro__:
            if (member := vars(kind).get(step.key, _ABSENT)) is not _ABSENT:
                if not (isinstance(member, PLAIN) and is_users_class(kind)):
                    break
                self._bind(set_attribute, kind, step.key, member)
                return member
        return _ABSENT

    def _through_class(self, label: str, kind: type) -> None:
        members = {}
        for name, member in list(vars(kind).items()):
            is_data = not (name.startswith(("__", "_abc_")) or hasattr(type(member), "__get__"))
            if is_data or behaviour_of(member) is not None:
                members[name] = member if is_data else behaviour_of(member)
            if is_data or (isinstance(member, FunctionType) and not name.startswith("__")):
                self._bind(set_attribute, kind, name, member)
        # One that is added or removed may hide or uncover a member of a base class.
        own = sorted(
            name for name in members if not name.startswith("__") or _is_users(members[name])
        )
        self.record(f"the list of members of {label}", " ".join(own))
        self.record(f"the bases of {label}", kind.__bases__)
        for name, member in members.items():
            self.record(f"{label}.{name}", member)

    def _through_module(self, module: ModuleType, names: list[str]) -> None:
        for name in names:
            self._bind(set_attribute, module, name, vars(module)[name])
            self.record(f"{module.__name__}.{name}", vars(module)[name])

    def through_text(self) -> None:
        """Record what the code may reach by a formula, a query, `globals()` or `os.environ`."""
        texts = list(self._texts)
        names = [name for text in texts for name in re.findall(r"@(\w+)", text)]
        if any("~" in text for text in texts):
            names += [name for text in texts for name in names_in_formula(text)]
        is_by_name = bool(self._names & {"globals", "eval"})
        if is_by_name:
            names += [name for text in texts for name in re.findall(r"\w+", text)]
        for function in list(self._scopes.values()):
            scope = function.__globals__
            functions = [n for n, v in scope.items() if is_by_name and isinstance(v, FunctionType)]
            for name in dict.fromkeys(n for n in (*names, *functions) if n in scope):
                if name.startswith("__"):
                    continue
                self._bind(set_global, function, name, scope[name])
                if not _is_like_a_column(scope[name]):
                    self.record(name, scope[name])
        if self._names & {"environ", "getenv"}:
            for name in (t for t in texts if t.isidentifier() and (t.isupper() or t in os.environ)):
                self._bind(set_variable, None, name, os.environ.get(name))
                digest = self._digests.of([os.environ.get(name)])
                self.footprint.values[f"the environment variable {name}"] = f"#{digest}"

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
                    self._bind(set_attribute, module, key, setting)

    def _bind(self, assign: Any, owner: Any, key: Any, value: Any) -> None:
        if not isinstance(value, _LOCKS):
            self.footprint.bindings.append(Binding(assign, owner, key, value))


def _is_users(value: Any) -> bool:
    if isinstance(value, FunctionType):
        return is_users_function(value)
    if isinstance(value, ModuleType):
        return is_users_module(value)
    return isinstance(value, type) and is_users_class(value)


def _is_standard(module: str) -> bool:
    return module.partition(".")[0] in (*sys.stdlib_module_names, "causaljax")


def _is_like_a_column(value: Any) -> bool:
    """In a formula, such a global is almost surely hidden by the data's column of the same name."""
    return isinstance(value, np.ndarray | pd.Series) and value.size > _MOST_KNOTS


def _is_closure(value: Any) -> bool:
    """Whether it is a function that a library has made for the user, and is not importable."""
    if not (isinstance(value, FunctionType) and value.__closure__):
        return False
    innermost = inspect.unwrap(value)
    return _is_users(innermost) or "<locals>" in getattr(innermost, "__qualname__", "")


def _imported_within(function: FunctionType, reading: Reading) -> Iterator[ModuleType]:
    """Yield the user's modules that a function imports in its body, as that would import them."""
    by_text = reading.texts if reading.names & {"import_module", "__import__"} else ()
    for name, dots in (*reading.imports, *((text, 0) for text in by_text)):
        with contextlib.suppress(Exception):  # the function meets that error itself, if it matters
            package = function.__globals__.get("__package__")
            whole = importlib.util.resolve_name("." * dots + name, package)
            if whole not in sys.modules:
                top = importlib.util.find_spec(whole.partition(".")[0])
                if top and top.has_location and is_users_file(str(top.origin)):
                    importlib.import_module(whole)
            if is_users_module(sys.modules[whole]):
                yield sys.modules[whole]
