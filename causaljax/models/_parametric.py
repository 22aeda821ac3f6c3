"""Specifications of the models with one linear index."""

import dataclasses
from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax
from jax import Array

from causaljax._errors import DataError, check_choice
from causaljax.core import LINKS, Estimand, Status, check_balance_for, check_ridge, relabel
from causaljax.effects import _fit_outcome
from causaljax.models._data import Evidence
from causaljax.models._dose import DoseModel
from causaljax.models._failures import separating_combination, unbalanced_columns
from causaljax.models._many_arms import MultinomialModel
from causaljax.models._model import Scores
from causaljax.models._terms import Design, Terms, freeze
from causaljax.models._treatment import Candidate, ScoreModel, TreatmentModel
from causaljax.propensity import _METHODS, _check_cbps_ridge, cbps, glm


@dataclass(frozen=True, repr=False)
class GLM(Candidate):
    """A generalised linear model fitted by maximum likelihood.

    `terms` is the right side of a formula, or a list of column names. `link` is "logit",
    "probit" or "cloglog". In `dose_response` the model is linear and Gaussian.
    `ridge` adds ridge/2 times the squared standardised slopes to the mean loss, for wide or
    separated data; 1/n is a light penalty.
    """

    terms: Terms
    _: KW_ONLY
    link: str = "logit"
    ridge: float = 0.0

    _sets_rows_aside = True

    def __post_init__(self) -> None:
        self._set("terms", freeze(self.terms))
        check_choice("link", self.link, LINKS)
        check_ridge(self.ridge)

    @property
    def _label(self) -> str:
        name = "logistic" if self.link == "logit" else self.link
        return f"{name} regression{_penalty(self.ridge)}"

    @property
    def _designs(self) -> tuple[Design, ...]:
        return (_own_design(self.terms, self.ridge),)

    @property
    def _glm_link(self) -> str | None:
        return None if self._has_user_code or self.ridge else self.link

    @property
    def _by_likelihood(self) -> bool:
        return not self.ridge

    def fit(self, x: Array, t: Array, weights: Array) -> Any:
        return glm(x, t, weights=weights, link=self.link, ridge=self.ridge)

    def predict(self, fit: Any, x: Array) -> Array:
        return LINKS[self.link].natural(x @ fit.coef)

    def _for_many(self, arms: int, estimand: Estimand) -> TreatmentModel:
        if self.link != "logit" or self._has_user_code:
            return super()._for_many(arms, estimand)
        return MultinomialModel(
            design=self._designs[0], arms=arms, label=self._label, ridge=self.ridge
        )

    def _for_censoring(self) -> ScoreModel:
        return self if self._has_user_code else _OfObserved(**dataclasses.asdict(self))

    def _for_dose(self) -> TreatmentModel:
        if self.link != "logit":
            return super()._for_dose()
        return DoseModel(
            self._designs,
            f"linear regression{_penalty(self.ridge)}",
            options=(("ridge", self.ridge),),
        )

    def _separation(self, fit: Any, evidence: Evidence) -> str:
        return separating_combination(self._designs[0], fit.coef, evidence)


class _OfObserved(GLM):
    """Missing outcomes may be so few, in the data or in a draw, that it predicts them all."""

    def fit(self, x: Array, t: Array, weights: Array) -> Any:
        fit = _fit_outcome(x, t, weights, LINKS[self.link], self.ridge)
        status = relabel(fit.status, Status.OUTCOME_SEPARATION, Status.SEPARATION)
        return Scores(fit.natural, status, fit.coef)


@dataclass(frozen=True, repr=False)
class CBPS(ScoreModel):
    """The covariate balancing propensity score: a logistic model fitted to balance conditions.

    `method` is "exact", "twostep" or "cue" (continuous updating). `balance` holds the terms to
    balance, by default the model's own. The GMM methods add the likelihood's equations unless
    `score` is false. `balance_for=None` follows the analysis's estimand. `ridge` is as in `GLM`:
    it gives up exact balance, and always has a solution.
    """

    terms: Terms
    _: KW_ONLY
    method: str = "exact"
    balance: Terms | None = None
    score: bool = True
    balance_for: Estimand | None = None
    ridge: float = 0.0

    _sets_rows_aside = True
    _balances = True
    _cure = "Check the overlap with a GLM, use fewer balance terms, or set ridge."

    def __post_init__(self) -> None:
        self._set("terms", freeze(self.terms))
        if self.balance is not None:
            self._set("balance", freeze(self.balance, "balance"))
        check_choice("method", self.method, _METHODS)
        if self.score not in (True, False):
            raise DataError(f"score must be True or False, not {self.score!r}.")
        check_balance_for(self.balance_for)
        _check_cbps_ridge(self.ridge, self.method, self.balance is not None)

    @property
    def _label(self) -> str:
        names = {"exact": "exact", "twostep": "two-step GMM", "cue": "continuously updated GMM"}
        return f"CBPS ({names[self.method]}){_penalty(self.ridge)}"

    @property
    def _designs(self) -> tuple[Design, ...]:
        own = _own_design(self.terms, self.ridge)
        return (own,) if self.balance is None else (own, Design((self.balance,)))

    @property
    def _exact_designs(self) -> tuple[Design, ...]:
        return () if self.balance is None else self._designs

    def fit(self, x: Any, t: Array, weights: Array) -> Any:
        x, balance = (x, None) if self.balance is None else x
        return cbps(
            x,
            t,
            weights=weights,
            method=self.method,
            balance=balance,
            score=self.score,
            balance_for=self.balance_for,
            ridge=self.ridge,
        )

    def predict(self, fit: Any, x: Array) -> Array:
        return x @ fit.coef

    def _for_many(self, arms: int, estimand: Estimand) -> TreatmentModel:
        if self.method != "exact" or self._has_user_code:
            return super()._for_many(arms, estimand)
        if self.balance is not None:
            raise DataError("With more than two arms, CBPS balances its own terms: drop balance=.")
        return MultinomialModel(
            design=self._designs[0],
            arms=arms,
            label=self._label,
            ridge=self.ridge,
            balance_for=self.balance_for or estimand,
        )

    def _remark(self, fit: Any, independent: bool) -> str:
        if not fit.j_df > 0:
            return ""
        with jax.enable_x64(True):
            p = f", p = {float(fit.j_p_value):.3g}" if independent else ""
        return f", J = {fit.j_statistic:.2f} on {fit.j_df} df{p}"

    def _separation(self, fit: Any, evidence: Evidence) -> str:
        own = self._designs[0]
        if fit.status == Status.SEPARATION:
            return separating_combination(own, fit.coef, evidence)
        logit = evidence.data.matrices[own.key] @ fit.coef
        return unbalanced_columns(self._designs[-1], logit, self.balance_for or "ATE", evidence)


def _own_design(terms: Terms, ridge: float) -> Design:
    return Design((terms,), "penalised" if ridge else "linear")


def _penalty(ridge: float) -> str:
    return f" with ridge {ridge:g}" if ridge else ""
