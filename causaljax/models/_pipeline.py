"""From arrays to estimates: the one function behind both `estimate` and `simulate`."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from causaljax import effects
from causaljax.effects._estimands import Effect, with_status
from causaljax.inference._sandwich import Sandwich, sandwich_with_extras
from causaljax.models._model import Model
from causaljax.models._recipe import Data, Recipe
from causaljax.models._terms import Design
from causaljax.solvers._status import first_failure


class Output(NamedTuple):
    """`estimates` is a vector; `effects` holds the records that it was taken from."""

    estimates: Array
    fit: Any
    effects: tuple[Any, ...]


@dataclass(frozen=True)
class Pipeline:
    """One propensity fit, shared by every recipe."""

    model: Model
    recipes: tuple[Recipe, ...]

    @property
    def designs(self) -> tuple[Design, ...]:
        needed = [*self.model._designs, *(d for recipe in self.recipes for d in recipe.designs)]
        return tuple(dict.fromkeys(needed))

    def fit(self, data: Data, weights: Array) -> Any:
        return self.model._fit(data.matrices, data.t, weights)

    def finish(self, fit: Any, data: Data, weights: Array) -> Output:
        computed: dict[Recipe, Effect] = {}
        found = []
        for recipe in self.recipes:
            plain = replace(recipe, augmentation=False)
            if plain not in computed:
                effect = plain.apply(fit.logit, data, weights)
                computed[plain] = with_status(effect, first_failure(fit.status, effect.status))
            effect = computed[plain]
            found.append(
                effect._replace(estimate=effect.augmentation) if recipe.augmentation else effect
            )
        return Output(jnp.array([effect.estimate for effect in found]), fit, tuple(found))

    def run(self, data: Data, weights: Array) -> Output:
        return self.finish(self.fit(data, weights), data, weights)

    def linearise(
        self, data: Data, weights: Array, groups: Array | None, *, hold_scores: bool
    ) -> tuple[Sandwich, Output]:
        """The run with its sandwich; `hold_scores` takes the scores as known."""
        held = self.fit(data, weights) if hold_scores else None

        def estimates(w: Array) -> tuple[Array, Output]:
            output = self.run(data, w) if held is None else self.finish(held, data, w)
            return output.estimates, output

        return sandwich_with_extras(estimates, weights, groups)


@dataclass(frozen=True)
class DosePipeline(Pipeline):
    """The same for a continuous treatment: the estimates are the coefficients of `curve`."""

    curve: Design
    family: str

    @property
    def designs(self) -> tuple[Design, ...]:
        return (*super().designs, self.curve)

    def fit(self, data: Data, weights: Array) -> Any:
        return self.model._fit_density(data.matrices, data.t, weights)

    def finish(self, fit: Any, data: Data, weights: Array) -> Output:
        curve = data.matrices[self.curve.key]
        found = effects.dose_response(
            fit.log_density, data.t, data.y, curve, weights=weights, family=self.family
        )
        return Output(found.coef, fit, (found,))
