"""Specifications of the models with one linear index."""

import dataclasses
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import jax
from jax import Array

from causaljax._errors import DataError, check_choice, p_text
from causaljax.core._contract import unguarded
from causaljax.core._families import LINKS
from causaljax.core._padding import ByColumn, ByRow
from causaljax.core._ridge import check_ridge
from causaljax.core._status import Status, relabel
from causaljax.core._tilts import Estimand, check_balance_for
from causaljax.effects._outcomes import fit_outcome
from causaljax.explanations._evidence import Evidence
from causaljax.explanations._scores import separating_combination, unbalanced_columns
from causaljax.formulas._terms import Design, Terms, freeze
from causaljax.models._dose import DoseModel
from causaljax.models._facts import Facts
from causaljax.models._many_arms import MultinomialModel
from causaljax.models._treatment import Candidate, ScoreModel, TreatmentModel
from causaljax.propensity._cbps import CBPS_METHODS, cbps, check_cbps_ridge
from causaljax.propensity._glm import glm


@dataclass(frozen=True, repr=False)
class GLM(Candidate):
    """A generalised linear model of the treatment, fitted by maximum likelihood.

    For a continuous treatment the model is a linear regression with Gaussian errors.

    Args:
        terms: The covariates, as the right side of a formula or a list of column names.
        link: "logit", "probit" or "cloglog".
        ridge: A penalty for wide or separated data. It adds ridge/2 times the sum of the squared
            standardised slopes to the mean loss; 1/n is a light penalty.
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
        return None if self._facts.user_code or self.ridge else self.link

    @property
    def _by_likelihood(self) -> bool:
        return not self.ridge

    def fit(self, x: Array, t: Array, weights: Array) -> Any:
        return unguarded(glm)(x, t, weights=weights, link=self.link, ridge=self.ridge)

    def predict(self, fit: Any, x: Array) -> Array:
        return LINKS[self.link].natural(x @ fit.coef)

    def _for_many(self, arms: int, estimand: Estimand) -> TreatmentModel:
        if self.link != "logit" or self._facts.user_code:
            return super()._for_many(arms, estimand)
        return MultinomialModel(
            design=self._designs[0], arms=arms, label=self._label, ridge=self.ridge
        )

    def _for_censoring(self) -> ScoreModel:
        return self if self._facts.user_code else _OfObserved(**dataclasses.asdict(self))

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


class _ObservedFit(NamedTuple):
    logit: ByRow
    status: Array
    coef: ByColumn

    @property
    def score(self) -> Array:
        return jax.nn.sigmoid(self.logit)


class _OfObserved(GLM):
    """A `GLM` of whether the outcome is observed, which may predict some rows perfectly.

    That is no failure here: the missing outcomes may be very few, in the data or in a resample.
    """

    def fit(self, x: Array, t: Array, weights: Array) -> Any:
        fit = fit_outcome(x, t, weights, LINKS[self.link], self.ridge)
        status = relabel(fit.status, Status.OUTCOME_SEPARATION, Status.SEPARATION)
        return _ObservedFit(fit.natural, status, fit.coef)


@dataclass(frozen=True, repr=False)
class CBPS(ScoreModel):
    """The covariate balancing propensity score: a logistic model fitted to balance the covariates.

    Args:
        terms: The covariates, as the right side of a formula or a list of column names.
        method: "exact" solves the balance conditions. "twostep" and "cue" (continuous updating)
            use the generalised method of moments, and so can have more conditions than terms.
        balance: The terms to balance. By default they are the model's own.
        score: Whether "twostep" and "cue" add the likelihood's score equations to the conditions.
        balance_for: The estimand to balance for. By default it is that of the analysis.
        ridge: A penalty as in `GLM`. It gives up exact balance, and always has a solution.
    """

    terms: Terms
    _: KW_ONLY
    method: str = "exact"
    balance: Terms | None = None
    score: bool = True
    balance_for: Estimand | None = None
    ridge: float = 0.0

    _sets_rows_aside = True
    _own_facts = Facts(balances=True)
    _cure = "Check the overlap with a GLM, use fewer balance terms, or set ridge."

    def __post_init__(self) -> None:
        self._set("terms", freeze(self.terms))
        if self.balance is not None:
            self._set("balance", freeze(self.balance, "balance"))
        check_choice("method", self.method, CBPS_METHODS)
        if self.score not in (True, False):
            raise DataError(f"score must be True or False, not {self.score!r}.")
        check_balance_for(self.balance_for)
        check_cbps_ridge(self.ridge, self.method, self.balance is not None)

    @property
    def _label(self) -> str:
        names = {"exact": "exact", "twostep": "two-step GMM", "cue": "continuously updated GMM"}
        return f"CBPS ({names[self.method]}){_penalty(self.ridge)}"

    @property
    def _designs(self) -> tuple[Design, ...]:
        own = _own_design(self.terms, self.ridge)
        if self.balance is None:
            return (own,)
        # The fit compares the numbers of columns in the two matrices.
        return own._replace(exact_width=True), Design((self.balance,), exact_width=True)

    def fit(self, x: Any, t: Array, weights: Array) -> Any:
        x, balance = (x, None) if self.balance is None else x
        return unguarded(cbps)(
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
        if self.method != "exact" or self._facts.user_code:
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
            p = f", {p_text(float(fit.j_p_value))}" if independent else ""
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
