"""What the specifications that hold a user's function share: the arguments that it asks for."""

import abc
import inspect
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import Any

from causaljax._errors import DataError, listing
from causaljax.core._inputs import needs_jax
from causaljax.models._specification import Specification

_BY_NAME = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)


def further_parameters(function: Callable[..., Any], after: int) -> dict[str, bool]:
    """Map each parameter after the first few to whether it lacks a default."""
    parameters = list(inspect.signature(function).parameters.values())
    named = (p for k, p in enumerate(parameters) if k >= after or p.kind is p.KEYWORD_ONLY)
    return {p.name: p.default is p.empty for p in named if p.kind in _BY_NAME}


@dataclass(frozen=True, repr=False, eq=False)
class OwnCode(Specification, abc.ABC):
    """A study fills in `_settings`, with the values of those of its parameters that are named."""

    _settings: tuple[tuple[str, Any], ...] = field(default=(), repr=False, kw_only=True)

    @property
    @abc.abstractmethod
    def _function(self) -> Callable[..., Any]: ...

    @property
    @abc.abstractmethod
    def _leading(self) -> tuple[str, ...]:
        """The arguments that the function always gets, by position."""

    @property
    def _offered(self) -> Collection[str]:
        """The arguments that the package gives it by name, if it has them."""
        return ()

    @property
    def _function_name(self) -> str:
        function = getattr(self._function, "func", self._function)
        return str(getattr(function, "__name__", type(function).__name__))

    @property
    def _open_parameters(self) -> dict[str, bool]:
        """Those that a study's settings could fill, and whether each lacks a default."""
        further = further_parameters(self._function, len(self._leading))
        return {name: needed for name, needed in further.items() if name not in self._offered}

    def _asks_for(self, name: str) -> bool:
        return name in further_parameters(self._function, len(self._leading))

    def _check_function(self) -> None:
        usage = f"a function of ({', '.join(self._leading)})"
        if not callable(self._function):
            raise DataError(f"{type(self).__name__} takes {usage}, not {self._function!r}.")
        try:
            bound = inspect.signature(self._function).bind_partial(*self._leading).arguments
        except TypeError:
            raise DataError(f"{self._function_name} must be {usage}.") from None
        if set(bound) == set(self._leading) and tuple(bound) != self._leading:
            raise DataError(f"{self._function_name} must be {usage}, in that order.")

    def _call(self, *leading: Any, **named: Any) -> Any:
        named |= self._settings
        if absent := [
            n for n, needed in self._open_parameters.items() if needed and n not in named
        ]:
            raise DataError(
                f"Nothing gives {self._function_name} its argument {listing(absent)}. It gets "
                f"{', '.join((*self._leading, *self._offered))}, and in a study any parameter of "
                "the grid that it names."
            )
        with needs_jax(self._function_name):
            return self._function(*leading, **named)
