"""The public base class of propensity models."""

import abc
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jax import Array
from jax.nn import sigmoid
from scipy.special import expit

from causaljax._errors import DataError
from causaljax.models._terms import Terms


class Scores(NamedTuple):
    """What a `Model`'s fit returns: each row's `logit`, a `Status`, and anything `predict` needs.

    A `coef` with one entry for each column of x is labelled in the result.
    """

    logit: Array
    status: Array | int = 0
    coef: Any = None

    @property
    def score(self) -> Array:
        return sigmoid(self.logit)


class Model(abc.ABC):
    """A propensity method. A subclass that defines `fit` serves every door and variance.

    `terms` is the right side of a formula, or a list of column names. Set `smooth = True` if the
    logits have true derivatives with respect to the weights, as those from `cj.solvers` do. The
    variance is then the sandwich by default, and otherwise the bootstrap.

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
        """The `Scores` of all rows, by a pure function in jax.numpy. It is compiled and batched.

        `x` is the (n, p) design of `terms`, with the intercept column first; a built-in model with
        several designs takes a tuple of them. `t` is 0 or 1. `weights` are row counts, and may be
        zero: the bootstrap and the sandwich reach the fit through them alone. Report a failure in
        the status, since compiled code cannot raise.
        """

    def predict(self, fit: Any, x: Any) -> Array:
        """The logits of new rows, from what `fit` returned. Only a result's `predict` needs it."""
        raise DataError(f"{type(self).__name__} cannot score new rows: give it predict(fit, x).")


def scores_of(fit: Any) -> Any:
    """Of a fit in NumPy, without compiling anything for its shape."""
    if fit.logit.ndim == 2:
        return np.exp(fit.logit)
    return fit.score if "score" in fit._fields else expit(fit.logit)
