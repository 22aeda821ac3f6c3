"""A data-generating process and its true effects."""

import inspect
import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from causaljax import _runtime
from causaljax._errors import DataError, check_count, is_one_number, listing, warn
from causaljax._runtime import root_key
from causaljax.core._programs import compile_once
from causaljax.frames._columns import as_frame
from causaljax.frames._drawn import Table
from causaljax.frames._limits import check_design
from causaljax.replicates._potential_outcomes import PotentialOutcomes
from causaljax.replicates._uncompiled import (
    DATA,
    WRAP_IT,
    Uncompiled,
    calling_python,
    seeded,
    tracing,
)

Columns = dict[str, Array]
DrawnMatrices = dict[str, tuple[str, ...]]  # the columns into which each drawn matrix was split
Truth = float | Mapping[str, float] | None


@dataclass(frozen=True, eq=False)
class Scenario:
    """A process that generates data, together with its true effects.

    Args:
        draw: A function `draw(key, n, **parameters)` in JAX. It returns a dict of arrays of length
            n, which includes the treatment "t" and the outcome "y". A matrix "x" with n rows
            becomes the columns x1, x2, and so on, which the term "x" then stands for. Within
            `cj.uncompiled` it is ordinary Python, gets a NumPy Generator, and may return a data
            frame with text in it.
        truth: The true effect, on the scale that you analyse: one number, a dict by estimand, a
            function of the parameters that returns either, or `PotentialOutcomes`. None leaves
            bias and coverage unknown.
        parameters: The default values of the numbers and labels that a study's `grid` may vary.
        static: The parameters that decide the shapes or the branches of a compiled `draw`. It gets
            those as they are, and is compiled for each value. Text is always static.
        name: A name, which study folders record.
    """

    draw: Callable[..., Any]
    truth: Truth | Callable[..., Truth] | PotentialOutcomes
    _: KW_ONLY
    parameters: Mapping[str, Any] = field(default_factory=dict)
    static: Collection[str] = ()
    name: str = ""
    _scale: str | None = field(default=None, repr=False)  # the truth's, where it is known
    # From the parameters, the whole of a finite population, which gives any estimand's truth.
    _population: Callable[..., tuple[PotentialOutcomes, Table]] | None = field(
        default=None, repr=False
    )
    _data: Any = field(default=None, repr=False)  # the user's, if a built-in draw resamples them
    _unused: Collection[str] = field(default=(), repr=False)  # parameters that only methods take
    _note: str = field(default="", repr=False)  # what a reader of its study has to know

    def __post_init__(self) -> None:
        if not callable(self.draw):
            raise DataError(
                f"draw must be a function of (key, n), not a {type(self.draw).__name__}."
            )
        if not isinstance(self.parameters, Mapping):
            raise DataError("parameters must be a dict from names to numbers or labels.")
        if isinstance(self.static, str):
            object.__setattr__(self, "static", (self.static,))
        if not (callable(self.truth) or isinstance(self.truth, PotentialOutcomes)):
            _check_truth(self.truth)

    @property
    def _is_uncompiled(self) -> bool:
        return isinstance(self.draw, Uncompiled)

    def _is_static(self, name: str, value: Any) -> bool:
        return self._is_uncompiled or name in self.static or isinstance(value, str)

    def _split(self, parameters: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return the static parameters, and those that are traced."""
        own = {name: v for name, v in parameters.items() if name not in self._unused}
        static = {name: v for name, v in own.items() if self._is_static(name, v)}
        return static, {name: v for name, v in own.items() if name not in static}

    def _given(self, static: Mapping[str, Any]) -> "Scenario":
        """Return the scenario with its static parameters fixed."""
        if isinstance(self.draw, Uncompiled):
            draw, whole = Uncompiled(partial(self.draw.function, **static)), self._population
            return replace(self, draw=draw, _population=whole and partial(whole, **static))
        return replace(self, draw=partial(self.draw, **static)) if static else self

    @property
    def _is_built_in(self) -> bool:
        return str(getattr(self.draw, "__module__", "")).startswith("causaljax.")

    @_runtime.in_float64
    def sample(
        self,
        n: int,
        replicate: int = 0,
        *,
        seed: int = 0,
        parameters: Mapping[str, Any] | None = None,
    ) -> pd.DataFrame:
        """Draw the same data as `simulate` does for one replicate.

        Args:
            n: The number of rows.
            replicate: The replicate's number, counted from 0.
            seed: The seed of the study.
            parameters: Values that replace the defaults of the scenario's parameters.

        Returns:
            A data frame with the columns that `draw` returns.
        """
        check_count("n", n, least=2)
        check_count("replicate", replicate, least=0)
        check_design(n, 2)
        static, traced = self._split({**self.parameters, **(parameters or {})})
        return self._given(static)._sample(n, replicate, seed, traced)

    def _sample(self, n: int, replicate: int, seed: int, traced: Mapping[str, Any]) -> pd.DataFrame:
        root = root_key(seed)
        if self._is_uncompiled:
            with calling_python():
                return as_frame(self._table(seed, n, replicate)).copy()

        def draw(root: Array, number: Array, values: dict[str, Array]) -> Columns:
            return self._columns(replicate_key(root, n, number), n, values)

        inputs = root, replicate, dict(traced)
        program = compile_once(draw, *inputs, work="brief")
        return pd.DataFrame(jax.device_get(program(*inputs)))

    def _table(self, seed: int, n: int, replicate: int) -> Table:
        """Call an uncompiled `draw`. A dict of arrays is left as one, which is quicker to read."""
        return self._table_and_matrices(seed, n, replicate)[0]

    def _table_and_matrices(self, seed: int, n: int, replicate: int) -> tuple[Table, DrawnMatrices]:
        drawn, matrices = self.draw(seeded(seed, n, replicate, DATA), n), DrawnMatrices()
        if isinstance(drawn, Mapping):
            drawn, matrices = _in_columns(drawn, n)
        is_plain = isinstance(drawn, dict) and all(
            type(v) is np.ndarray and v.shape == (n,) for v in drawn.values()
        )
        if not (is_plain or isinstance(drawn, pd.DataFrame)):
            is_table = isinstance(drawn, Mapping) or hasattr(drawn, "to_pandas")
            drawn = as_frame(drawn) if is_table else {}
        if "y" not in drawn:
            raise DataError(
                "draw must return a data frame or a dict of columns, with the treatment 't' and "
                "the outcome 'y'."
            )
        if not is_plain and len(drawn) != n:
            raise DataError(f"draw must return n = {n:,} rows, and it returned {len(drawn):,}.")
        return drawn, matrices

    def _columns(self, key: Array, n: int, parameters: Mapping[str, Any]) -> Columns:
        return self._columns_and_matrices(key, n, parameters)[0]

    def _matrices(self, n: int, parameters: Mapping[str, Any]) -> DrawnMatrices:
        """Trace a compiled `draw`, to learn which of its columns come from matrices."""
        found = []

        def trace(key: Array, values: Mapping[str, Any]) -> None:
            found.append(self._columns_and_matrices(key, n, values)[1])

        jax.eval_shape(trace, root_key(0), dict(parameters))
        return found[0]

    def _columns_and_matrices(
        self, key: Array, n: int, parameters: Mapping[str, Any]
    ) -> tuple[Columns, DrawnMatrices]:
        advice = (
            "List a parameter that decides a shape or a branch in static=. " if parameters else ""
        )
        with tracing("draw", advice):
            drawn = self.draw(key, n, **parameters)
        if not isinstance(drawn, Mapping) or "y" not in drawn:
            raise DataError(
                "draw must return a dict of columns, with the treatment 't' and the outcome 'y'. "
                + WRAP_IT * isinstance(drawn, pd.DataFrame)
            )
        if text := [
            k for k, v in drawn.items() if isinstance(v, np.ndarray) and v.dtype.kind in "OU"
        ]:
            raise DataError(f"A compiled draw cannot return text, as in {listing(text)}. {WRAP_IT}")
        drawn, matrices = _in_columns(drawn, n)
        if wrong := [name for name, values in drawn.items() if jnp.shape(values) != (n,)]:
            raise DataError(
                f"Every column from draw must have shape ({n},), unlike {listing(wrong)}."
            )
        return {name: jnp.asarray(values, float) for name, values in drawn.items()}, matrices

    def _truth_at(self, parameters: Mapping[str, Any]) -> Truth:
        assert not isinstance(self.truth, PotentialOutcomes)
        if not callable(self.truth):
            return self.truth
        signature = inspect.signature(self.truth)
        defaults = {
            name: each.default
            for name, each in list(inspect.signature(self.draw).parameters.items())[2:]
            if name in signature.parameters and each.default is not each.empty
        }
        own = (name for name in parameters if name not in self._unused)
        parameters = defaults | {name: parameters[name] for name in own}
        try:
            signature.bind(**parameters)
        except TypeError as error:
            raise DataError(
                f"truth is called with the parameters {listing(parameters)}: {error}."
            ) from None
        _check_truth(truth := self.truth(**parameters))
        return truth

    def _truth_of(self, truth: Truth, estimand: str, scale: str) -> float | None:
        """Pick one estimand's value from what `_truth_at` returned."""
        if self._scale not in (None, scale):
            warn(
                f"The scenario's truth is a {self._scale}, so there is no bias on the scale "
                f"{scale}."
            )
            return None
        if isinstance(truth, Mapping) and estimand not in truth:
            warn(f"The scenario has no truth for {estimand!r}, only for {listing(truth)}.")
        value = truth.get(estimand) if isinstance(truth, Mapping) else truth
        return None if value is None or math.isnan(value) else float(value)


def _in_columns(drawn: Mapping[str, Any], n: int) -> tuple[dict[str, Any], DrawnMatrices]:
    """Split each matrix that has n rows into numbered columns."""
    columns, matrices = {}, {}
    for name, values in drawn.items():
        shape: tuple[int, ...] = getattr(values, "shape", ())
        if len(shape) != 2 or shape[0] != n or name in ("t", "y"):
            columns[name] = values
            continue
        names = matrices[name] = tuple(f"{name}{k + 1}" for k in range(shape[1]))
        if taken := [each for each in names if each in drawn or each in columns]:
            raise DataError(f"The matrix {name!r} has a column {taken[0]!r}, and so has the draw.")
        by_column = values.T if isinstance(values, Array) else np.asarray(values).T
        columns |= zip(names, by_column, strict=True)
    return columns, matrices


def _check_truth(truth: Any) -> None:
    for value in truth.values() if isinstance(truth, Mapping) else [truth]:
        if value is not None and not is_one_number(value):
            raise DataError(
                "truth must be a number, a dict of numbers by estimand, a function of the "
                f"parameters that returns one of those, or PotentialOutcomes, and not "
                f"{value!r:.60}."
            )


def replicate_key(root: Array, n: int, replicate: Array | int) -> Array:
    """Derive a key from the seed, n and the replicate alone, so that grid values share draws."""
    return jax.random.fold_in(jax.random.fold_in(root, n), replicate)
