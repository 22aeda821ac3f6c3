"""A user's JAX function as a learner for cross-fitting."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from causaljax._errors import DataError
from causaljax.core._status import Status, require
from causaljax.learners._cross_fitting import LearningTask, own_folds
from causaljax.models._own_code import OwnCode


@dataclass(frozen=True, repr=False)
class Learner(OwnCode):
    """A function in JAX, such as a neural network, as a learner in `CrossFit` or `Minimax`.

    It learns the propensity score, and the outcome within each arm. In a study it is compiled and
    batched with the rest.

    Args:
        function: `function(x, y, weights, key, family)`, which fits y on x and returns a prediction
            for every row. x is the design of the terms, with the intercept first. Rows that are
            held out have no weight, and their y is hidden. `key` is a random key from the
            analysis's seed. `family` is "gaussian", "binomial" or "poisson", and says whether the
            predictions are means, logits or logs of means.
    """

    function: Callable[..., Any]

    _leading = ("x", "y", "weights", "key", "family")

    def __post_init__(self) -> None:
        self._check_function()

    @property
    def _function(self) -> Callable[..., Any]:
        return self.function


@dataclass(frozen=True)
class FunctionLearner:
    """A `FoldLearner` whose `x` is the design with the words of a random key.

    The function keeps no fit, so new rows are predicted by training again with them held out.
    """

    learner: Learner
    family: str

    has_user_code = True

    @property
    def names(self) -> tuple[str, ...]:
        return (self.learner._function_name,)

    def prepare(self, x: Any, task: LearningTask) -> Any:
        return x, task

    def fit(self, _: Any, x: Any, task: LearningTask, share: Array) -> tuple[Array, Array, Array]:
        self._check_weights_are_used(x, task)
        design, words = x
        natural = self._train(design, words, task.without(share), share)
        is_finite = ~jnp.isnan(natural) | (task.weights == 0)[None]
        return natural, require(is_finite.all(), Status.NOT_FINITE), share

    def out_of_fold(self, _: Any, x: Any, fits: Any, shares: Array) -> tuple[Array, Array]:
        return own_folds(fits[0], fits[1], shares)

    def predict(self, prepared: Any, x: Any, fits: Any) -> Array:
        ((old, words), task), new = prepared, x[0]

        def of_fold(share: Array) -> Array:
            longer = jax.tree.map(lambda v: jnp.pad(v, (0, len(new))), task.without(share))
            return self._train(jnp.concatenate([old, new]), words, longer, share)[:, len(old) :]

        return lax.map(of_fold, fits[2]).mean(axis=0)[None]

    def _train(self, x: Array, words: Array, task: LearningTask, share: Array) -> Array:
        """Return the predictions as (arms, n). A score has one such row."""
        y, weights, t = task
        by_arm = weights[None] if t is None else jnp.stack([weights * (1 - t), weights * t])
        key = jax.random.fold_in(jax.random.wrap_key_data(words), share.argmax())
        keys = jax.random.split(key, len(by_arm))
        return lax.map(lambda own: self._predictions(x, y, *own), (by_arm, keys))

    def _predictions(self, x: Array, y: Array, weights: Array, key: Array) -> Array:
        return self._checked(x, jnp.where(weights > 0, y, 0), weights, key)

    def _checked(self, x: Array, y: Array, weights: Array, key: Array) -> Array:
        predicted = self.learner._call(x, y, weights, key, self.family)
        if getattr(predicted, "shape", None) != y.shape:
            given = getattr(predicted, "shape", type(predicted).__name__)
            raise DataError(
                f"{self.names[0]} must return one prediction for each row, with the shape "
                f"{y.shape}, and not {given}."
            )
        return jnp.asarray(predicted, y.dtype)

    def _check_weights_are_used(self, x: Any, task: LearningTask) -> None:
        call = partial(self._checked, x[0], task.response, key=jax.random.key(0))
        traced = jax.make_jaxpr(call)(task.weights).jaxpr
        if not any(each is traced.invars[0] for step in traced.eqns for each in step.invars):
            raise DataError(
                f"{self.names[0]} does not use its weights, which say what rows it may learn from. "
                "Multiply each row's loss by its weight."
            )
