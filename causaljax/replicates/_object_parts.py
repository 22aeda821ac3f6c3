"""Taking a user's values apart: containers, objects, functions and the members of classes."""

import contextlib
import copyreg
import functools
import inspect
from collections import defaultdict
from collections.abc import Mapping
from types import FunctionType, ModuleType, SimpleNamespace
from typing import Any

import jax
import numpy as np
import pandas as pd

from causaljax.replicates._bytecode import Step
from causaljax.replicates._digests import PLAIN, fields_of_ours, wrapped_by
from causaljax.replicates._libraries import is_users_class

_MOST_KEYS, _MOST_ITEMS = 200, 20  # a larger container is taken whole
_WHOLE = (*PLAIN, type, ModuleType, FunctionType, np.ndarray, jax.Array, pd.Series, pd.Index)
# What statsmodels caches when it is asked, and the times that scikit-learn's searches took.
_INCIDENTAL = ("_cache", "cv_results_", "refit_time_")


def parts_of(value: Any) -> dict[Step, Any] | None:
    """Return the parts of a small container or a plain object, or None for any other value."""
    if isinstance(value, _WHOLE):
        return None
    items, attributes = _items(value), _attributes(value)
    if items is None and attributes is None:
        return None
    parts = {Step(key, is_item=True): part for key, part in (items or {}).items()}
    return parts | {Step(key, is_item=False): part for key, part in (attributes or {}).items()}


def _items(value: Any) -> Mapping[Any, Any] | None:
    if type(value) in (list, tuple):
        is_small = len(value) <= _MOST_ITEMS and not all(isinstance(v, PLAIN) for v in value)
        return dict(enumerate(value)) if is_small else None
    if type(value) not in (dict, defaultdict, pd.DataFrame):
        return None
    keys = list(value.keys()[: _MOST_KEYS + 1] if isinstance(value, pd.DataFrame) else value)
    is_small = len(keys) <= _MOST_KEYS and all(isinstance(key, str) for key in keys)
    return dict(value.items()) if is_small and len(set(keys)) == len(keys) else None


def _attributes(value: Any) -> Mapping[str, Any] | None:
    if isinstance(value, functools.partial | functools.partialmethod):
        return {"func": value.func, "args": value.args, "keywords": value.keywords}
    if inspect.ismethod(value):
        return {"__func__": value.__func__, "__self__": value.__self__}
    if isinstance(value, SimpleNamespace):
        return vars(value)
    if isinstance(value, tuple) and hasattr(value, "_asdict"):
        return value._asdict()
    if type(value) is defaultdict and _items(value) is not None:
        return {"default_factory": value.default_factory}
    if isinstance(value, list | tuple | dict | pd.DataFrame):
        return None
    if (fields := fields_of_ours(value)) is not None:
        return fields
    return _pickled_attributes(value)


def _pickled_attributes(value: Any) -> dict[str, Any] | None:
    """Return an object's attributes, if pickling it would keep nothing else."""
    try:
        build, arguments, state, *items = value.__reduce_ex__(4)
    except Exception:
        return None
    is_plain = build is copyreg.__newobj__ and len(arguments) == 1 and not any(items)  # type: ignore[attr-defined]
    if not (is_plain and isinstance(state, dict | None)):
        return None
    left_out = () if is_users_class(type(value)) else _INCIDENTAL
    return {name: part for name, part in (state or {}).items() if name not in left_out}


def is_wrapper(value: Any) -> bool:
    """Whether it is a library's object, such as `jax.jit` returns, that stands for a function."""
    is_object = not (
        isinstance(value, FunctionType | type | functools.partial) or inspect.ismethod(value)
    )
    return is_object and wrapped_by(value) is not None and not is_users_class(type(value))


def cells_of(function: FunctionType) -> dict[str, Any]:
    cells = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # it has no value yet
            cells[name] = cell.cell_contents
    return cells


def defaults_of(function: FunctionType) -> dict[str, Any]:
    names = function.__code__.co_varnames[: function.__code__.co_argcount]
    by_position = zip(reversed(names), reversed(function.__defaults__ or ()), strict=False)
    return dict(by_position) | (function.__kwdefaults__ or {})


def behaviour_of(member: Any) -> Any:
    """Return what a method or a property of a class runs, or None for any other member."""
    if isinstance(member, FunctionType | functools.partialmethod):
        return member
    if isinstance(member, staticmethod | classmethod):
        return member.__func__
    if isinstance(member, property):
        return [member.fget, member.fset]
    if isinstance(member, functools.cached_property):
        return member.func
    if isinstance(member, functools.singledispatchmethod):
        return member.dispatcher
    return member if is_wrapper(member) else None
