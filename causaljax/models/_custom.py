"""The specification of a user's own model."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Self

import jax
import numpy as np
from jax import Array

from causaljax._errors import DataError
from causaljax.core import Estimand, check_balance_for
from causaljax.models._terms import Design, Terms, freeze
from causaljax.models._treatment import Candidate
from causaljax.propensity import _check_custom, custom


@dataclass(frozen=True, repr=False)
class Custom(Candidate):
    """Any differentiable model `logit_fn(params, x) -> (n,)`, starting from the pytree `init`.

    `x` is the design matrix of `terms`, with the intercept column first; no column is dropped.
    `objective` is "likelihood", or "balance" of those columns for `balance_for`. `optimizer` is
    an optax optimiser, by default L-BFGS, run for at most `max_steps`. `ridge` adds
    ridge/2 · ‖params‖² to the mean loss.
    """

    logit_fn: Callable[[Any, Array], Array]
    init: Any = field(repr=False, compare=False)
    terms: Terms
    _: KW_ONLY
    objective: str = "likelihood"
    balance_for: Estimand | None = None
    optimizer: Any | None = field(default=None, repr=False)
    ridge: float = 0.0
    max_steps: int = 2000
    _start: Any = field(init=False, repr=False)  # `init` in a form that can be compared

    _cure = "A different init, more max_steps or a ridge penalty may also help."

    def __post_init__(self) -> None:
        if not callable(self.logit_fn):
            raise DataError("logit_fn must be a function of (params, x) that returns the logits.")
        self._set("terms", freeze(self.terms))
        _check_custom(self.objective, self.ridge, self.max_steps)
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

    def fit(self, x: Array, t: Array, weights: Array) -> Any:
        return custom(
            self.logit_fn,
            self.init,
            x,
            t,
            weights=weights,
            objective=self.objective,
            balance_for=self.balance_for,
            optimizer=self.optimizer,
            ridge=self.ridge,
            max_steps=self.max_steps,
        )

    def predict(self, fit: Any, x: Array) -> Array:
        return self.logit_fn(fit.params, x)

    @property
    def _has_user_code(self) -> bool:
        return True

    @property
    def _by_likelihood(self) -> bool:
        return self.objective == "likelihood" and not self.ridge

    def _coef_labels(self, names: list[str], fit: Any) -> tuple[None, None]:
        return None, None
