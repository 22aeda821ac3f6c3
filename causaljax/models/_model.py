"""The public base class of propensity models."""

import abc
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from jax import Array
from jax.nn import sigmoid
from jax.tree_util import register_pytree_node_class
from scipy.special import expit

from causaljax._errors import DataError
from causaljax.core._extended import Extended
from causaljax.core._padding import ByRow
from causaljax.formulas._terms import Terms


class _Logits(NamedTuple):
    logit: ByRow | None
    status: Array | int = 0
    coef: Any = None


@register_pytree_node_class
class Scores(Extended, _Logits):
    """What the `fit` method of your own `Model` returns. It unpacks as (logit, status, coef).

    Args:
        logit: The logit of each row's propensity score. It may be None if there are `weights`.
        status: 0 for success, or a `cj.Status` that says why the fit failed.
        coef: Anything that `predict` needs. If it has one entry for each column of x, the result
            shows it as coefficients labelled by column.
        weights: Balancing weights, on any scale, to use in the place of those from a score. Each is
            the weight of one copy of its row, so do not multiply it by the `weights` that `fit`
            got.
    """

    logit: ByRow | None
    weights: Array | None = None

    def __new__(
        cls,
        logit: Array | None,
        status: Array | int = 0,
        coef: Any = None,
        weights: Array | None = None,
    ) -> Self:
        """Keep the weights beside the tuple."""
        return _Logits.__new__(cls, logit, status, coef)._having(weights=weights)

    @property
    def score(self) -> Array:
        """The propensity score of each row."""
        if self.logit is None:
            raise AttributeError("These are balancing weights alone, with no score.")
        return sigmoid(self.logit)


class Model(abc.ABC):
    """The base class of propensity models. Define `fit` in a subclass to add your own method.

    The subclass then works in every analysis and study. Set `smooth = True` if its logits have true
    derivatives with respect to the row weights, as those from `cj.solvers` do. The default variance
    is then the sandwich, provided that a test on your data agrees, and otherwise the bootstrap.

    Args:
        terms: The covariates, as the right side of a formula or a list of column names.

    >>> import jax.numpy as jnp
    >>> class Constant(Model):
    ...     smooth = True
    ...
    ...     def fit(self, x, t, weights):
    ...         return Scores(jnp.full_like(t, jnp.log(weights @ t / (weights @ (1 - t)))))
    """

    smooth: ClassVar[bool] = False

    def __init__(self, terms: Terms) -> None:
        self.terms = terms

    @abc.abstractmethod
    def fit(self, x: Any, t: Array, weights: Array) -> Any:
        """Fit the model, as a pure function in jax.numpy. It will be compiled and batched.

        If yours has a further parameter named `estimand`, it is told the estimand, such as "ATT".

        Args:
            x: The (n, p) design matrix of the terms, with the intercept column first. A built-in
                model with several design matrices takes a tuple of them.
            t: The treatment, as 0 or 1.
            weights: How many times each row counts, which may be zero. The bootstrap and the
                sandwich reach the fit through these alone.

        Returns:
            The `Scores` of all rows. Report a failure in their status: compiled code cannot raise.
        """

    def predict(self, fit: Any, x: Any) -> Array:
        """Score new rows. Only the `predict` method of a result needs this.

        Args:
            fit: What `fit` returned.
            x: The design matrix of the new rows.

        Returns:
            The logit of each new row.
        """
        raise DataError(f"{type(self).__name__} cannot score new rows: give it predict(fit, x).")


def scores_of(fit: Any) -> Any:
    """Return a fit's propensity scores. A fit that is in NumPy arrays compiles nothing for it."""
    if fit.logit.ndim == 2:
        return fit.logit.__array_namespace__().exp(fit.logit)
    return fit.score if "score" in fit._fields or isinstance(fit.logit, Array) else expit(fit.logit)


def scores_by_arm(fit: Any) -> Any:
    """Return every arm's score, as (arms, n), from a fit that is in NumPy arrays."""
    scores = scores_of(fit)
    return np.stack([1 - scores, scores]) if scores.ndim == 1 else scores
