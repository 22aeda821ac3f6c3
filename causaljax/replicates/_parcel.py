"""Sending a study's code to other processes, with the state that it has in the calling one."""

import functools
import io
import threading
import uuid
import weakref
from collections import OrderedDict
from collections.abc import MutableMapping, Sequence
from dataclasses import replace
from typing import Any

import cloudpickle

from causaljax import _runtime
from causaljax._errors import listing
from causaljax.replicates._bindings import Binding
from causaljax.replicates._bytecode import PYTHON
from causaljax.replicates._footprint import footprint_of
from causaljax.replicates._preferences import Preferences, current_preferences
from causaljax.replicates._runner import Runner
from causaljax.replicates._trials import Tried
from causaljax.replicates._uncompiled import global_generators, message_of

_KEPT = 4  # parcels in a worker, and runners in a parcel, since those hold compiled programs
_MADE_HERE: MutableMapping[str, "Parcel"] = weakref.WeakValueDictionary()
_RECEIVED: OrderedDict[str, "Parcel"] = OrderedDict()  # the latest used is the last
_LOCK = threading.Lock()


class NotPortable(Exception):
    """Another process would not compute what the calling one does. The message says why."""


class NotReceived(Exception):
    """This process has not been sent the parcel that a task names."""


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    def reducer_override(self, value: Any) -> Any:
        # A worker cannot import a cached function of the script, or one within another function.
        if isinstance(value, functools._lru_cache_wrapper):
            function: Any = value.__wrapped__
            if function.__module__ == "__main__" or "<locals>" in function.__qualname__:
                return _cached, (function, value.cache_parameters())
        # What holds a global generator, as SciPy's distributions do, must get no copy of it.
        for k, generator in enumerate(global_generators()):
            if value is generator:
                return _global_generator, (k,)
        return super().reducer_override(value)


def _cached(function: Any, options: dict[str, Any]) -> Any:
    return functools.lru_cache(**options)(function)


def _global_generator(k: int) -> Any:
    return global_generators()[k]


class Parcel:
    """All that a study's workers need. `runners` has one for each setting.

    A worker imports the user's modules afresh. It is then given every value that the code reaches,
    as the caller has it, and checks that it has imported the caller's version of that code.
    """

    def __init__(self, runners: Sequence[Runner], tried: Tried) -> None:
        self.token = uuid.uuid4().hex
        self.runners, self.tried = list(runners), tried
        self.preferences: Preferences = current_preferences()
        self._bindings: list[Binding] = []
        self._parts: OrderedDict[tuple[Runner, tuple[int, ...]], Runner] = OrderedDict()
        _MADE_HERE[self.token] = self

    def runner(self, setting: int, cells: tuple[int, ...]) -> Runner:
        """Return what computes some of a setting's cells. It is kept, so that it compiles once."""
        whole = self.runners[setting]
        with _LOCK:
            if (whole, cells) not in self._parts:
                own = replace(whole, replicate=whole.replicate.only(cells))
                self._parts[whole, cells] = own
            return _use(self._parts, (whole, cells))

    def check(self) -> None:
        """Refuse a process in which the caller's trials come out otherwise."""
        if reason := self.tried.difference_in(self.runners[0].python, self.preferences):
            raise NotPortable(reason)

    @functools.cached_property
    def payload(self) -> bytes:
        if self.tried.stateful:
            raise NotPortable(
                f"{listing(self.tried.stateful)} keeps a state from one call to the next"
            )
        footprint = footprint_of(self._roots())
        contents = vars(self) | {"_bindings": footprint.bindings, "_parts": OrderedDict()}
        try:
            _Pickler(file := io.BytesIO()).dump((contents, PYTHON, footprint.code))
        except Exception as error:  # any class may raise its own
            raise NotPortable(f"it cannot be pickled ({message_of(error)})") from error
        return file.getvalue()

    @classmethod
    @_runtime.in_float64  # or arrays that the user's functions close over would be rounded
    def unpacked(cls, payload: bytes) -> "Parcel":
        parcel = cls.__new__(cls)
        try:
            contents, python, code = cloudpickle.loads(payload)
            vars(parcel).update(contents)
            parcel._adopt_values()
        except (Exception, SystemExit) as error:
            raise NotPortable(f"a worker cannot load it ({message_of(error)})") from None
        own = footprint_of(parcel._roots()).code
        changed = [label for label, digest in code.items() if own.get(label) != digest]
        if changed and python == PYTHON:
            raise NotPortable(
                f"a worker finds other code for {listing(changed)}, which has been changed or "
                "edited since it was imported here"
            )
        return parcel

    def _adopt_values(self) -> None:
        for assign, owner, key, value in self._bindings:
            assign(owner, key, value)

    def _roots(self) -> dict[str, Any]:
        replicates = dict.fromkeys(runner.replicate for runner in self.runners)
        return {"the study": [[each.scenario.draw, each.methods()] for each in replicates]}


def parcel_named(token: str, payload: bytes | None) -> tuple[Parcel, bool]:
    """Return the parcel of a task in a worker, and whether it had to be unpacked.

    An executor's threads get the caller's own parcel, whose modules already have their values.
    """
    if (parcel := _MADE_HERE.get(token)) is not None:
        return parcel, False
    with _LOCK:
        is_new = token not in _RECEIVED
        if is_new:
            if payload is None:
                raise NotReceived(token)
            _RECEIVED[token] = Parcel.unpacked(payload)
        elif token != next(reversed(_RECEIVED)):  # another study has since set its own values
            _RECEIVED[token]._adopt_values()
        return _use(_RECEIVED, token), is_new


def _use(kept: OrderedDict[Any, Any], key: Any) -> Any:
    kept.move_to_end(key)
    while len(kept) > _KEPT:
        kept.popitem(last=False)
    return kept[key]
