"""Specifications that combine candidate models."""

import abc
import dataclasses
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from causaljax._errors import DataError, check_choice
from causaljax.models._custom import Custom
from causaljax.models._model import Matrices, Model
from causaljax.models._parametric import GLM
from causaljax.models._terms import Design
from causaljax.propensity import gaussian_integrated, gaussian_model_average
from causaljax.propensity._ensembles import (
    CONSTRAINTS,
    CRITERIA,
    EnsembleFit,
    average_fits,
    fit_glms,
    integrate_fits,
    mixture_logit,
)
from causaljax.propensity._generalized import DensityFit
from causaljax.propensity._tilts import Estimand


@dataclass(frozen=True, repr=False)
class Ensemble(Model):
    candidates: Sequence[GLM | Custom]

    def __post_init__(self) -> None:
        given = self.candidates
        if not (
            isinstance(given, list | tuple)
            and given
            and all(isinstance(c, GLM | Custom) for c in given)
        ):
            raise DataError(
                f"{type(self).__name__} takes a list of GLM or Custom candidates, such as "
                f"[cj.GLM('age'), cj.GLM('age + sex')], not {given!r}."
            )
        self._set("candidates", tuple(given))

    @abc.abstractmethod
    def _join(self, fits: list[Any], t: Array, weights: Array) -> EnsembleFit: ...

    @abc.abstractmethod
    def _combine(self, coef: Array, logits: Array) -> Array: ...

    @property
    def _designs(self) -> tuple[Design, ...]:
        return tuple(candidate._designs[0] for candidate in self.candidates)

    @property
    def _own_designs(self) -> tuple[Design, ...]:
        return self._designs

    def _for_estimand(self, estimand: Estimand) -> Self:
        return dataclasses.replace(
            self, candidates=[c._for_estimand(estimand) for c in self.candidates]
        )

    def _fit(self, matrices: Matrices, t: Array, weights: Array) -> Any:
        return fit_once(self, matrices, t, weights, {})

    def _predict(self, fit: Any, matrices: Matrices) -> Array:
        pairs = zip(self.candidates, fit.candidates, strict=True)
        return self._combine(fit.coef, jnp.stack([c._predict(f, matrices) for c, f in pairs]))

    def _gaussian_designs(self, matrices: Matrices) -> list[Array]:
        if not all(isinstance(c, GLM) and c.link == "logit" for c in self.candidates):
            raise DataError(
                "For a continuous variable, every candidate must be a plain GLM(terms)."
            )
        return [candidate._x(matrices) for candidate in self.candidates]


@dataclass(frozen=True, repr=False)
class Integrated(Ensemble):
    """Orihara's integrated method: logit e = Σ γₖ logit eₖ, with γ by maximum likelihood.

    `constraint` is None, "box" for 0 ≤ γ ≤ 1, or "simplex" for Σγ = 1 as well.
    """

    _: KW_ONLY
    constraint: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("constraint", self.constraint, CONSTRAINTS)

    @property
    def _label(self) -> str:
        return f"integrated ({self.constraint or 'unconstrained'})"

    @property
    def _sandwich_holds(self) -> bool:
        return self.constraint is None

    def _join(self, fits: list[Any], t: Array, weights: Array) -> EnsembleFit:
        return integrate_fits(fits, t, weights, self.constraint)

    def _combine(self, coef: Array, logits: Array) -> Array:
        return coef @ logits

    def _fit_density(self, matrices: Matrices, t: Array, weights: Array) -> DensityFit:
        xs = self._gaussian_designs(matrices)
        return gaussian_integrated(xs, t, weights=weights, constraint=self.constraint)


@dataclass(frozen=True, repr=False)
class ModelAverage(Ensemble):
    """The candidates' scores, averaged with weights softmax(−IC / 2); IC is "bic" or "aic"."""

    _: KW_ONLY
    criterion: str = "bic"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("criterion", self.criterion, CRITERIA)
        if any(
            isinstance(c, Custom) and (c.objective != "likelihood" or c.ridge)
            for c in self.candidates
        ):
            raise DataError("An information criterion needs candidates fitted by plain likelihood.")

    @property
    def _label(self) -> str:
        return f"model average ({self.criterion.upper()})"

    @property
    def _sandwich_holds(self) -> bool:
        return False

    def _join(self, fits: list[Any], t: Array, weights: Array) -> EnsembleFit:
        return average_fits(fits, t, weights, self.criterion)

    def _combine(self, coef: Array, logits: Array) -> Array:
        return mixture_logit(logits, jnp.log(coef))

    def _fit_density(self, matrices: Matrices, t: Array, weights: Array) -> DensityFit:
        xs = self._gaussian_designs(matrices)
        return gaussian_model_average(xs, t, weights=weights, criterion=self.criterion)


def fit_once(
    model: Model, matrices: Matrices, t: Array, weights: Array, fits: dict[Model, Any]
) -> Any:
    """The model's fit, reusing and adding to `fits`: the compiler does not merge equal solves."""
    if model not in fits:
        if isinstance(model, Ensemble):
            new = [
                c for c in dict.fromkeys(model.candidates) if isinstance(c, GLM) and c not in fits
            ]
            found = fit_glms([c._x(matrices) for c in new], [c.link for c in new], t, weights)
            fits.update(zip(new, found, strict=True))
            candidates = [fit_once(c, matrices, t, weights, fits) for c in model.candidates]
            fits[model] = model._join(candidates, t, weights)
        else:
            fits[model] = model._fit(matrices, t, weights)
    return fits[model]
