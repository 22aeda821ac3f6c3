"""Specifications of the models with one linear index, and of scores from elsewhere."""

from collections.abc import Hashable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logit as logit_of

from causaljax._errors import DataError, check_choice
from causaljax.models._model import Matrices, Model, Scores
from causaljax.models._terms import Design, Terms, freeze
from causaljax.propensity import cbps, gaussian, glm
from causaljax.propensity._cbps import METHODS
from causaljax.propensity._families import LINKS
from causaljax.propensity._generalized import DensityFit
from causaljax.propensity._tilts import Estimand, check_balance_for
from causaljax.solvers._status import Status, require


@dataclass(frozen=True, repr=False)
class GLM(Model):
    """A generalised linear model fitted by maximum likelihood.

    `terms` is the right side of a formula, or a list of column names. `link` is "logit",
    "probit" or "cloglog". In `dose_response` the model is linear and Gaussian.
    """

    terms: Terms
    _: KW_ONLY
    link: str = "logit"

    def __post_init__(self) -> None:
        self._set("terms", freeze(self.terms))
        check_choice("link", self.link, LINKS)

    @property
    def _label(self) -> str:
        return "logistic regression" if self.link == "logit" else f"{self.link} regression"

    @property
    def _designs(self) -> tuple[Design, ...]:
        return (Design((self.terms,)),)

    def _fit(self, matrices: Matrices, t: Array, weights: Array) -> Any:
        return glm(self._x(matrices), t, weights=weights, link=self.link)

    def _predict(self, fit: Any, matrices: Matrices) -> Array:
        return LINKS[self.link].natural(self._x(matrices) @ fit.coef)

    def _fit_density(self, matrices: Matrices, t: Array, weights: Array) -> DensityFit:
        if self.link != "logit":
            return super()._fit_density(matrices, t, weights)
        return gaussian(self._x(matrices), t, weights=weights)


@dataclass(frozen=True, repr=False)
class CBPS(Model):
    """The covariate balancing propensity score: a logistic model fitted to balance conditions.

    `method` is "exact", "twostep" or "cue" (continuous updating). `balance` holds the terms to
    balance, by default the model's own. The GMM methods add the likelihood's equations unless
    `score` is false. `balance_for=None` follows the analysis's estimand.
    """

    terms: Terms
    _: KW_ONLY
    method: str = "exact"
    balance: Terms | None = None
    score: bool = True
    balance_for: Estimand | None = None

    def __post_init__(self) -> None:
        self._set("terms", freeze(self.terms))
        if self.balance is not None:
            self._set("balance", freeze(self.balance, "balance"))
        check_choice("method", self.method, METHODS)
        if self.score not in (True, False):
            raise DataError(f"score must be True or False, not {self.score!r}.")
        check_balance_for(self.balance_for)

    @property
    def _label(self) -> str:
        names = {"exact": "exact", "twostep": "two-step GMM", "cue": "continuously updated GMM"}
        return f"CBPS ({names[self.method]})"

    @property
    def _designs(self) -> tuple[Design, ...]:
        return tuple(Design((terms,)) for terms in (self.terms, self.balance) if terms is not None)

    def _fit(self, matrices: Matrices, t: Array, weights: Array) -> Any:
        return cbps(
            self._x(matrices),
            t,
            weights=weights,
            method=self.method,
            balance=None if self.balance is None else matrices[self._designs[1].key],
            score=self.score,
            balance_for=self.balance_for,
        )

    def _predict(self, fit: Any, matrices: Matrices) -> Array:
        return self._x(matrices) @ fit.coef


@dataclass(frozen=True, repr=False)
class Supplied(Model):
    """Scores from elsewhere, in a column."""

    column: Hashable

    @property
    def _label(self) -> str:
        return f"supplied in column {self.column!r}"

    @property
    def _designs(self) -> tuple[Design, ...]:
        return (Design(((self.column,),), "score"),)

    @property
    def _covariates(self) -> tuple[Terms, ...]:
        return ()

    def _fit(self, matrices: Matrices, t: Array, weights: Array) -> Any:
        score = self._x(matrices)[:, 0]
        valid = jnp.all((score >= 0) & (score <= 1))
        return Scores(logit_of(score), score, require(valid, Status.NOT_FINITE))

    def _predict(self, fit: Any, matrices: Matrices) -> Array:
        return logit_of(self._x(matrices)[:, 0])


def as_model(value: Any, option: str) -> Model:
    if isinstance(value, Model):
        return value
    if isinstance(value, str | int):
        return Supplied(value)
    raise DataError(
        f"{option} must be a specification such as cj.GLM('age + sex'), or the name of a column "
        f"of scores, not a {type(value).__name__}."
    )
