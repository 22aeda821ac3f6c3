"""Specifications of the models that learn the score's shape."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

from jax import Array

from causaljax._errors import DataError
from causaljax.models._model import Matrices, Model
from causaljax.models._terms import Design, Terms, freeze, parse
from causaljax.propensity import _boosting, boosted_cart, semiparametric
from causaljax.propensity._semiparametric import make_grid
from causaljax.propensity._tilts import Estimand, check_balance_for


@dataclass(frozen=True, repr=False)
class _Flexible(Model):
    terms: Terms

    _smooth = False
    _costly = True

    def __post_init__(self) -> None:
        self._set("terms", freeze(self.terms))
        if not parse(self.terms).products:
            raise DataError(f"{type(self).__name__} needs at least one covariate.")

    def _predict(self, fit: Any, matrices: Matrices) -> Array:
        return fit.predict_logit(self._x(matrices))


@dataclass(frozen=True, repr=False)
class BoostedCART(_Flexible):
    """Gradient-boosted trees, stopped at the best balance, as in R's twang.

    Up to `n_trees` trees have `splits` splits each, at least `min_leaf` rows a leaf, and a step
    of `shrinkage`. `stop` is "ks.mean", "ks.max", "es.mean", "es.max", or None to keep them all.
    Growth ends after `patience` trees without a better balance; None grows them all.
    `max_bins` limits each column's cuts: None tries every distinct value, and "auto" shares 256
    bins a column among the columns that need them. `balance_for=None` follows the estimand.
    """

    _: KW_ONLY
    n_trees: int = 10000
    splits: int = 3
    shrinkage: float = 0.01
    min_leaf: float = 10
    stop: str | None = "ks.mean"
    patience: int | None = _boosting.PATIENCE
    max_bins: int | str | None = "auto"
    balance_for: Estimand | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        _boosting.check_options(**self._growth)
        check_balance_for(self.balance_for)

    @property
    def _growth(self) -> dict[str, Any]:
        names = ("n_trees", "splits", "shrinkage", "min_leaf", "stop", "patience", "max_bins")
        return {name: getattr(self, name) for name in names}

    @property
    def _label(self) -> str:
        return "boosted CART"

    @property
    def _designs(self) -> tuple[Design, ...]:
        return (Design((self.terms,), "tree"),)

    def _fit(self, matrices: Matrices, t: Array, weights: Array) -> Any:
        x = self._x(matrices)
        return boosted_cart(x, t, weights=weights, balance_for=self.balance_for, **self._growth)


@dataclass(frozen=True, repr=False)
class Semiparametric(_Flexible):
    """Liu, Ma and Wang's score: an unknown link of `dim` linear indices, with `dim` from 1 to 3.

    `bandwidth` is in standard deviations of the index; the default is 1.5 n^(−1/(4 + dim)).
    """

    _: KW_ONLY
    dim: int = 1
    bandwidth: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        make_grid(self.dim, self.bandwidth)

    @property
    def _label(self) -> str:
        return f"semiparametric (dim {self.dim})"

    @property
    def _designs(self) -> tuple[Design, ...]:
        return (Design((self.terms,), "index"),)

    def _fit(self, matrices: Matrices, t: Array, weights: Array) -> Any:
        x = self._x(matrices)
        return semiparametric(x, t, weights=weights, dim=self.dim, bandwidth=self.bandwidth)
