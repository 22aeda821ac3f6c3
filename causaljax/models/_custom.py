"""The specification of a user's own model."""

from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Self

import jax
import numpy as np
from jax import Array

from causaljax._errors import DataError
from causaljax.models._model import Matrices, Model
from causaljax.models._terms import Design, Terms, freeze
from causaljax.propensity import custom
from causaljax.propensity._custom import LogitFn, check_options
from causaljax.propensity._tilts import Estimand, check_balance_for


@dataclass(frozen=True, repr=False)
class Custom(Model):
    """Any differentiable model `logit_fn(params, x) -> (n,)`, starting from the pytree `init`.

    `x` is the design matrix of `terms`, with the intercept column first; no column is dropped.
    `objective` is "likelihood", or "balance" of those columns for `balance_for`. `optimizer` is
    an optax optimiser, by default L-BFGS, run for at most `max_steps`. `ridge` adds
    ridge/2 · ‖params‖² to the mean loss.
    """

    logit_fn: LogitFn
    init: Any = field(repr=False, compare=False)
    terms: Terms
    _: KW_ONLY
    objective: str = "likelihood"
    balance_for: Estimand | None = None
    optimizer: Any | None = field(default=None, repr=False)
    ridge: float = 0.0
    max_steps: int = 2000
    _start: Any = field(init=False, repr=False)  # `init` in a form that can be compared

    def __post_init__(self) -> None:
        if not callable(self.logit_fn):
            raise DataError("logit_fn must be a function of (params, x) that returns the logits.")
        self._set("terms", freeze(self.terms))
        check_options(self.objective, self.ridge, self.max_steps)
        check_balance_for(self.balance_for)
        self._set("init", jax.tree.map(lambda leaf: np.array(leaf, float), self.init))
        leaves = jax.tree_util.tree_leaves_with_path(self.init)
        self._set("_start", tuple((str(path), v.shape, v.tobytes()) for path, v in leaves))

    @property
    def _label(self) -> str:
        return f"custom model (by {self.objective})"

    @property
    def _designs(self) -> tuple[Design, ...]:
        return (Design((self.terms,), "verbatim"),)

    def _for_estimand(self, estimand: Estimand) -> Self:
        return super()._for_estimand(estimand) if self.objective == "balance" else self

    def _fit(self, matrices: Matrices, t: Array, weights: Array) -> Any:
        return custom(
            self.logit_fn,
            self.init,
            self._x(matrices),
            t,
            weights=weights,
            objective=self.objective,
            balance_for=self.balance_for,
            optimizer=self.optimizer,
            ridge=self.ridge,
            max_steps=self.max_steps,
        )

    def _predict(self, fit: Any, matrices: Matrices) -> Array:
        return self.logit_fn(fit.params, self._x(matrices))
