"""The package's own models as learners for cross-fitting. A fold is a set of row weights."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from causaljax._data import Data
from causaljax.core._certainty import finite
from causaljax.core._families import FAMILIES
from causaljax.effects._outcomes import fit_outcome
from causaljax.formulas._terms import Design
from causaljax.learners._cross_fitting import LearningTask, own_folds
from causaljax.models._parametric import GLM
from causaljax.models._treatment import ScoreModel


@dataclass(frozen=True)
class _Specified:
    """A `FoldLearner` whose `x` is a list of the matrices in `designs`.

    Each fit is a tuple that begins with the predictions for all rows and a status.
    """

    model: ScoreModel

    @property
    def names(self) -> tuple[str, ...]:
        return (self.model._label,)

    @property
    def has_user_code(self) -> bool:
        return self.model._facts.user_code

    def prepare(self, x: Any, task: LearningTask) -> None:
        return None

    def out_of_fold(self, _: None, x: Any, fits: Any, shares: Array) -> tuple[Array, Array]:
        return own_folds(fits[0], fits[1], shares)


class ScoreLearner(_Specified):
    @property
    def designs(self) -> tuple[Design, ...]:
        return self.model._designs

    def fit(self, _: None, x: Any, task: LearningTask, share: Array) -> tuple[Array, Array, Any]:
        matrices = {design.key: matrix for design, matrix in zip(self.designs, x, strict=True)}
        t, weights = task.without(share)[:2]
        fit = self.model._fit(Data(matrices, t, t, weights), {})
        return finite(fit.logit)[None], fit.status, fit

    def predict(self, _: None, x: Any, fits: Any) -> Array:
        matrices = {d.key: matrix for d, matrix in zip(self.designs, x, strict=True)}
        logits = lax.map(lambda fit: finite(self.model._predict(fit, matrices)), fits[2])
        return logits.mean(axis=0)[None, None]


@dataclass(frozen=True)
class OutcomeLearner(_Specified):
    """A regression of the outcome on the model's terms within each arm, with a `GLM`'s ridge."""

    family: str

    @property
    def names(self) -> tuple[str, ...]:
        return ("regression",)

    @property
    def _ridge(self) -> float:
        return self.model.ridge if isinstance(self.model, GLM) else 0

    @property
    def designs(self) -> tuple[Design, ...]:
        return (Design(self.model._covariates, "penalised" if self._ridge else "linear"),)

    def fit(self, _: None, x: Any, task: LearningTask, share: Array) -> tuple[Array, Array]:
        y, weights, t = task.without(share)

        def of_arm(arm: Array) -> Any:
            return fit_outcome(x[0], y, weights * (t == arm), FAMILIES[self.family], self._ridge)

        by_arm = lax.map(of_arm, jnp.arange(2))
        return by_arm.natural, by_arm.status.max()
