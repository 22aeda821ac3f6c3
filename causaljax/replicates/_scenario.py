"""A data-generating process and its true effects."""

import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import pandas as pd
from jax import Array

from causaljax import _runtime
from causaljax._errors import DataError, check_count, is_one_number, listing, warn
from causaljax._runtime import root_key
from causaljax.core import compile_once, needs_jax
from causaljax.frames import check_design

Columns = dict[str, Array]
Truth = float | Mapping[str, float] | None


@dataclass(frozen=True, eq=False)
class Scenario:
    """A process that generates data, together with its true effects.

    Args:
        draw: A function `draw(key, n, **parameters)` in JAX. It returns a dict of arrays of length
            n, which includes the treatment "t" and the outcome "y".
        truth: The true effect, on the scale that you analyse: one number, a dict by estimand, or a
            function of the parameters that returns either. None leaves bias and coverage unknown.
        parameters: The default values of the numbers that a study's `grid` may vary.
        name: A name, which study folders record.
    """

    draw: Callable[..., Mapping[str, Any]]
    truth: Truth | Callable[..., Truth]
    _: KW_ONLY
    parameters: Mapping[str, float] = field(default_factory=dict)
    name: str = ""
    _scale: str | None = field(default=None, repr=False)  # the truth's, where it is known

    def __post_init__(self) -> None:
        if not callable(self.draw):
            raise DataError(
                f"draw must be a function of (key, n), not a {type(self.draw).__name__}."
            )
        if not isinstance(self.parameters, Mapping):
            raise DataError("parameters must be a dict from names to numbers.")
        if not callable(self.truth):
            _check_truth(self.truth)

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
        parameters: Mapping[str, float] | None = None,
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

        def draw(root: Array, number: Array, values: dict[str, Array]) -> Columns:
            return self._columns(replicate_key(root, n, number), n, values)

        inputs = root_key(seed), replicate, {**self.parameters, **(parameters or {})}
        program = compile_once(draw, *inputs, work="brief")
        return pd.DataFrame(jax.device_get(program(*inputs)))

    def _columns(self, key: Array, n: int, parameters: Mapping[str, Any]) -> Columns:
        with needs_jax("draw"):
            drawn = self.draw(key, n, **parameters)
        if not isinstance(drawn, Mapping) or "y" not in drawn:
            raise DataError(
                "draw must return a dict of columns, with the treatment 't' and the outcome 'y'."
            )
        if wrong := [name for name, values in drawn.items() if jnp.shape(values) != (n,)]:
            raise DataError(
                f"Every column from draw must have shape ({n},), unlike {listing(wrong)}."
            )
        return {name: jnp.asarray(values, float) for name, values in drawn.items()}

    def _truth_at(self, parameters: Mapping[str, float]) -> Truth:
        if not callable(self.truth):
            return self.truth
        try:
            inspect.signature(self.truth).bind(**parameters)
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


def _check_truth(truth: Any) -> None:
    for value in truth.values() if isinstance(truth, Mapping) else [truth]:
        if value is not None and not is_one_number(value):
            raise DataError(
                "truth must be a number, a dict of numbers by estimand, or a function of the "
                f"parameters that returns one of those, and not {value!r:.60}."
            )


def replicate_key(root: Array, n: int, replicate: Array) -> Array:
    """Derive a key from the seed, n and the replicate alone, so that grid values share draws."""
    return jax.random.fold_in(jax.random.fold_in(root, n), replicate)
