"""A user's own analysis function as a method of a study."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from causaljax._errors import DataError, listing
from causaljax.core._status import Status
from causaljax.core._tilts import Estimand
from causaljax.engine._intervals import interval
from causaljax.replicates._parts import LIMITS, Part, joined
from causaljax.replicates._returned import RETURNED, Returned, misread, names_in, read_returned
from causaljax.replicates._scenario import Columns
from causaljax.replicates._uncompiled import Uncompiled, tracing
from causaljax.results._labelled import Estimates

_OWN_STREAM = 2**32 - 3  # which no `split` or small `fold_in` in a user's draw can reach


@dataclass(frozen=True)
class FunctionJob:
    """A user's own analysis, for one estimand. It may return no number with a name in `taken`.

    It fills one cell, or one for each of the `names` of its estimates. A compiled function gets the
    drawn `matrices` whole, as well as their columns.
    """

    method: str
    function: Callable[..., Any]
    estimand: Estimand
    cells: tuple[int, ...]
    taken: frozenset[str]
    level: float
    names: tuple[str, ...] | None = None
    matrices: tuple[tuple[str, tuple[str, ...]], ...] = ()

    @property
    def is_uncompiled(self) -> bool:
        return isinstance(self.function, Uncompiled)

    @cached_property
    def _asks_for(self) -> set[str]:
        parameters = inspect.signature(self.function).parameters
        if self.is_uncompiled:
            return {"estimand", "rng"} & set(parameters)
        # A `key` with a default may be the name of a column.
        needs_key = "key" in parameters and parameters["key"].default is inspect.Parameter.empty
        return ({"estimand", "key"} if needs_key else {"estimand"}) & set(parameters)

    def call(self, data: Any, random: Any) -> Any:
        offered = {"estimand": self.estimand, "rng": random, "key": random}
        return self.function(data, **{name: offered[name] for name in self._asks_for})

    def call_traced(self, columns: Columns, key: Array) -> Any:
        """Call it within compiled code, with the replicate's key."""
        data = dict(columns)
        for name, own in self.matrices:
            data[name] = jnp.stack([columns[column] for column in own], axis=1)
        with tracing("An analysis function"):
            return self.call(data, jax.random.fold_in(key, _OWN_STREAM))

    def traced(self, columns: Columns, key: Array) -> list[Returned]:
        returned = self.read(self.call_traced(columns, key))
        return jax.tree.map(lambda value: jnp.asarray(value, float), returned)

    def read(self, result: Any) -> list[Returned]:
        """Read what it returned, with an item for each cell."""
        if self.names is None:
            return [self._read_one(result)]
        if set(names := names_in(result) or ()) != set(self.names):
            raise DataError(
                f"The method {self.method!r} returned {listing(names) or 'one estimate'}, and at "
                f"first {listing(self.names)}. It must return the same names every time."
            )
        each = result._each() if isinstance(result, Estimates) else result.values()
        by_name = dict(zip(names, each, strict=True))
        return [self._read_one(by_name[name]) for name in self.names]

    def _read_one(self, result: Any) -> Returned:
        returned = read_returned(self.method, result, self.level)
        if clashing := sorted(self.taken & set(returned.numbers) - set(RETURNED)):
            raise DataError(
                f"The method {self.method!r} returns {listing(clashing)}, which the study's tables "
                "use for something else. Rename it."
            )
        return returned

    def record(self, returned: list[Returned]) -> Part:
        """Turn the numbers of one replicate, or of many, into results with a status."""
        first, *others = parts = list(map(self._record_one, self.cells, returned))
        count = len(first.values["status"])
        return joined(count, self.cells, [(range(count), p) for p in parts]) if others else first

    def _record_one(self, cell: int, returned: Returned) -> Part:
        given = {name: np.asarray(v, float).reshape(-1, 1) for name, v in returned.numbers.items()}
        if returned.degrees is not None:
            degrees = np.asarray(returned.degrees, float).reshape(-1, 1)
            limits = interval(given["estimate"], given["se"], self.level, degrees)
            given |= zip(LIMITS, limits, strict=True)
        absent = np.full_like(given["estimate"], np.nan)
        estimate, se, own, low, high = (given.get(name, absent) for name in RETURNED)
        own = np.nan_to_num(own)
        if np.any((own != np.round(own)) | ((own == 0) & ((se < 0) | (low > high)))):
            raise misread(self.method, "a negative se, reversed limits or a fractional status")
        lacks = (~np.isfinite(se) & ("se" in given)) | (~(low <= high) & ("ci_low" in given))
        status = np.where(np.isfinite(estimate), lacks * Status.NO_VARIANCE, Status.NOT_FINITE)
        status = np.where(own == 0, status, own)
        spoilt = {n: np.where(status == 0, given[n], np.nan) for n in RETURNED if n in given}
        return Part((cell,), given | spoilt | {"status": status})
