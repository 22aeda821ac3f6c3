"""A user's own estimator, as a function of the data and the row weights."""

from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from causaljax._data import Data
from causaljax._errors import DataError, check_name, is_one_number, listing
from causaljax.core._inputs import weights_status
from causaljax.core._status import Status, first_failure, nan_unless_ok, require
from causaljax.core._tilts import Estimand
from causaljax.explanations._evidence import Evidence
from causaljax.formulas._terms import Design, Terms, freeze
from causaljax.models._facts import Facts
from causaljax.models._own_code import OwnCode
from causaljax.models._treatment import ScoreModel, TreatmentModel


class StatisticFit(NamedTuple):
    estimates: Array
    status: Array
    is_finite: Array  # of each estimate


@dataclass(frozen=True, repr=False)
class Statistic(OwnCode, ScoreModel):
    """Your own estimator, which then gets every variance, survey design and confidence level.

    It goes where a propensity model goes, in `estimate`, `compare`, `subgroups` and `simulate`.
    Before its variance is computed, it is tested on your data. You get a warning if it does not
    heed the row weights. If it is not smooth in them, as a quantile is not, variance="auto" is the
    bootstrap.

    Args:
        function: `function(x, t, y, weights)` in jax.numpy, which returns one number or a dict of
            named numbers. x is the design of the terms, with the intercept first, and t is 0 or 1.
            Each row must count as many times as its weight says, in every sum and every fit.
            Sampling weights come scaled to a mean of 1. With a parameter named `estimand`, it is
            told that too. It returns NaN if it fails.
        terms: The covariates, as the right side of a formula or a list of column names.
        columns: A dict from further parameters of the function to the names of numeric columns.

    >>> def difference(x, t, y, weights):
    ...     return (weights * t) @ y / (weights @ t) - (weights * (1 - t)) @ y / (weights @ (1 - t))
    >>> Statistic(difference)
    Statistic(difference)
    """

    function: Callable[..., Any]
    terms: Terms = "1"
    columns: Mapping[str, Hashable] | tuple[tuple[str, Hashable], ...] = ()
    _: KW_ONLY
    _estimand: Estimand = field(default="ATE", repr=False)
    _names: tuple[str, ...] | None = field(default=None, repr=False)  # of a dict's estimates
    _roughness: str = field(default="", repr=False)  # why it has no sandwich

    _leading = ("x", "t", "y", "weights")

    def __post_init__(self) -> None:
        self._check_function()
        self._set("terms", freeze(self.terms))
        given = self.columns or ()
        if not (isinstance(given, Mapping | tuple) and all(len(c) == 2 for c in _pairs(given))):
            raise DataError(
                "columns is a dict from parameters to columns, as in {'m': 'mediator'}."
            )
        self._set("columns", _pairs(given))
        for parameter, column in _pairs(given):
            check_name(column)
            if not self._asks_for(parameter):
                raise DataError(
                    f"columns has {parameter!r}, which {self._label} does not take after x, t, y "
                    "and weights. Its keys are the function's parameters, and its values are "
                    "columns."
                )

    @property
    def _function(self) -> Callable[..., Any]:
        return self.function

    @property
    def _offered(self) -> Collection[str]:
        return ("estimand", *dict(self.columns))

    @property
    def _label(self) -> str:
        return self._function_name

    @property
    def _designs(self) -> tuple[Design, ...]:
        given = (Design(((column,),), "numbers") for column in dict(self.columns).values())
        return Design((self.terms,)), *given

    @property
    def _own_facts(self) -> Facts:
        return Facts(user_code=True, not_smooth=self._label if self._roughness else "")

    def _for_estimand(self, estimand: Estimand) -> Self:
        return replace(self, _estimand=estimand) if self._asks_for("estimand") else self

    def _for_censoring(self) -> ScoreModel:
        raise DataError("A Statistic cannot be the censoring model. Use GLM or CrossFit.")

    def fit(self, x: Any, t: Array, weights: Array) -> Any:
        """A statistic has no propensity score to fit, so this raises an error."""
        raise DataError(f"The Statistic {self._label} gives estimates, and no propensity score.")

    def _returned(self, data: Data) -> dict[str | None, Array]:
        """Call the function. A single number comes back under the name None."""
        x, *more = (data.matrices[design.key] for design in self._designs)
        named: dict[str, Any] = {p: c[:, 0] for p, c in zip(dict(self.columns), more, strict=True)}
        if self._asks_for("estimand"):
            named["estimand"] = self._estimand
        # This centres the influences of an estimate that changes with the scale of the weights.
        weights = data.weights * (lax.stop_gradient(data.weights.sum()) / data.weights.sum())
        returned = self._call(x, data.t, data.y, weights, **named)
        if is_one_number(returned):
            return {None: jnp.asarray(returned, weights.dtype)}
        is_named = isinstance(returned, Mapping) and all(isinstance(n, str) for n in returned)
        if not (is_named and returned and all(map(is_one_number, returned.values()))):
            shape = getattr(returned, "shape", None)
            kind = f"a {type(returned).__name__}" if shape is None else f"an array of shape {shape}"
            raise DataError(
                f"{self._label} returned {kind}. It must return one number, "
                "or a dict of single numbers by name, such as {'direct': a, 'indirect': b}. From a "
                "result of cj.effects, return its .estimate."
            )
        return {name: jnp.asarray(value, weights.dtype) for name, value in returned.items()}

    def _fit(self, data: Data, fits: dict[TreatmentModel, Any]) -> StatisticFit:
        estimates = jnp.stack(list(self._returned(data).values()))
        is_finite = jnp.isfinite(estimates)
        status = first_failure(
            weights_status(data.weights), require(is_finite.all(), Status.NOT_FINITE)
        )
        return StatisticFit(nan_unless_ok(estimates, status), status, is_finite)

    def _failure(self, fit: Any, evidence: Evidence) -> str:
        failed = [name for k, name in enumerate(self._names or ()) if not fit.is_finite[k]]
        which = f" for {listing(failed)}" if failed else ""
        return (
            f"{self._label} returned NaN or an infinite value{which}. The fits of cj.propensity "
            "and cj.effects do so when they fail, and their status says why."
        )


def _pairs(columns: Any) -> tuple[tuple[str, Hashable], ...]:
    return tuple(columns.items() if isinstance(columns, Mapping) else columns)
