"""The learners that need no tuning: splines, trees, and trees that start from the splines."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from causaljax._errors import DataError, check_choice
from causaljax.core._derivatives import refuse_derivatives
from causaljax.core._families import FAMILIES, LOGIT, Family, family_of
from causaljax.core._inputs import as_float, as_rows
from causaljax.core._status import Status, require
from causaljax.learners._cross_fitting import Combined, FoldRunner, LearningTask, Unit, cross_fit
from causaljax.learners._folds import check_folds, deal_folds
from causaljax.learners.splines._basis import SplineBasis, make_basis
from causaljax.learners.splines._fit import Splines, fit_splines
from causaljax.learners.trees._boosting import boost, predict_forest
from causaljax.learners.trees._options import Forest, Growth, Loss, Stop
from causaljax.learners.trees._tree import Tree

DEFAULT_LEARNERS = ("splines", "trees", "splines_then_trees")
_STRIDE = 5
_SPARE_ROWS = 4  # each kind of row is dealt apart, so a fold may have one more of each


class _Settings(NamedTuple):
    """`tail` and `margin` limit a spline's columns, and `beyond` its predictions."""

    splits: int
    tail: float
    margin: float
    beyond: float

    @property
    def growth(self) -> Growth:
        return Growth(2000, self.splits, shrinkage=0.15, min_leaf=10, patience=30, max_bins=64)


# An extreme score is an extreme weight, so scores never extrapolate. Outcomes have to.
_OF_SCORES = _Settings(splits=3, tail=0.02, margin=0, beyond=0)
_OF_OUTCOMES = _Settings(splits=5, tail=0.01, margin=1, beyond=1)


class _StoppedForest(NamedTuple):
    """`losses` are the held-out rows' total after each stride, and then stay at the last."""

    trees: Tree
    grown: Array
    losses: Array


class _Fold(NamedTuple):
    start: Array
    splines: Splines | None
    forests: dict[str, _StoppedForest]


def check_named(learners: Sequence[str]) -> None:
    for name in learners:
        check_choice("A learner", name, DEFAULT_LEARNERS)
    if not learners or len(set(learners)) < len(learners):
        raise DataError("learners needs at least one learner, and none twice.")


@dataclass(frozen=True)
class Defaults:
    """A `Learner`. For outcomes one model serves both arms, with the treatment as a column."""

    names: tuple[str, ...]
    family: str
    of_outcome: bool

    @property
    def _family(self) -> Family:
        return FAMILIES[self.family]

    @property
    def _settings(self) -> _Settings:
        return _OF_OUTCOMES if self.of_outcome else _OF_SCORES

    def prepare(self, x: Array, task: LearningTask) -> tuple[Unit, SplineBasis | None]:
        unit, settings = task.unit(self._family), self._settings
        if self.names == ("trees",):
            return unit, None
        return unit, make_basis(x.T, task.weights, settings.tail, settings.margin)

    def fit(self, prepared: Any, x: Array, task: LearningTask, share: Array) -> _Fold:
        (unit, basis), family, weights = prepared, self._family, task.without(share).weights
        response, held_out = unit.standardise(task.response), task.weights * share
        start = _constant_fit(response, weights, family)
        splines, offsets = None, {"trees": jnp.full_like(response, start)}
        if basis is not None:
            arm = _signed(task.t, response)
            splines, values = fit_splines(basis, x.T, arm, response, weights, family, start)
            offsets["splines_then_trees"] = splines.limited(values, self._settings.beyond)

        offsets = {name: offsets[name] for name in self.names if name in offsets}
        if not offsets:
            return _Fold(start, splines, {})
        forests = boost(
            x if task.t is None else jnp.column_stack([task.t, x]),
            response,
            weights,
            [jnp.isfinite(offset.sum()) for offset in offsets.values()],
            growth=self._settings.growth,
            stop=Stop("held_out", held_out=held_out, stride=_STRIDE),
            losses=[Loss(self.family, offset, damping=1) for offset in offsets.values()],
        )
        stopped = (_stopped(forest, held_out.sum()) for forest in forests)
        return _Fold(start, splines, dict(zip(offsets, stopped, strict=True)))

    def out_of_fold(
        self, prepared: Any, x: Array, fits: _Fold, shares: Array
    ) -> tuple[Array, Array]:
        failure = jnp.int32(0) if fits.splines is None else fits.splines.status.max()
        finite = require(jnp.isfinite(x).all(), Status.NOT_FINITE)
        statuses = [
            finite if name == "trees" else jnp.maximum(finite, failure) for name in self.names
        ]
        return self._average(prepared, x, fits, shares), jnp.stack(statuses)

    def predict(self, prepared: Any, x: Array, fits: _Fold) -> Array:
        folds = len(fits.start)
        return self._average(prepared, x, fits, jnp.full((folds, len(x)), 1 / folds, x.dtype))

    def _average(self, prepared: Any, x: Array, fits: _Fold, shares: Array) -> Array:
        """All folds keep one number of trees, so that no fold's own rows decide its fit."""
        unit, basis = prepared
        kept = {n: _STRIDE * (1 + f.losses.sum(axis=0).argmin()) for n, f in fits.forests.items()}

        arms, size = 1 + self.of_outcome, len(x) // len(shares) + _SPARE_ROWS
        t = jnp.repeat(jnp.arange(2, dtype=x.dtype), size) if self.of_outcome else None

        def of_rows(fold: _Fold, rows: Array) -> Array:
            columns = x.at[jnp.tile(rows, arms)].get(mode="clip").T
            values = {"trees": jnp.full(arms * size, fold.start)}
            if fold.splines is not None:
                arm = _signed(t, columns[0])
                smooth = fold.splines.predict(basis, columns, arm, self._settings.beyond)
                values |= {"splines": smooth, "splines_then_trees": smooth}
            columns = columns if t is None else jnp.concatenate([t[None], columns])
            for name, (trees, grown, _) in fold.forests.items():
                count = jnp.minimum(kept[name], grown)
                values[name] = predict_forest(trees, count, values[name], columns)
            return jnp.stack([values[name] for name in self.names]).reshape(-1, arms, size)

        def add(total: Array, parts: tuple[_Fold, Array]) -> tuple[Array, None]:
            """Only the fold's own rows are predicted, which most often are one batch."""
            fold, share = parts
            batches = jnp.flatnonzero(share, size=size * len(shares), fill_value=len(x))

            def add_batch(k: Array, total: Array) -> Array:
                rows = batches.reshape(-1, size)[k]
                values = share.at[rows].get(mode="clip")[None, None] * of_rows(fold, rows)
                return total.at[:, :, rows].add(values, mode="drop")

            return lax.fori_loop(0, -(-jnp.count_nonzero(share) // size), add_batch, total), None

        blank = jnp.zeros((len(self.names), arms, len(x)), x.dtype)
        return unit.restore(lax.scan(add, blank, (fits, shares))[0], self._family)


def _stopped(forest: Forest, held_out: Array) -> _StoppedForest:
    reached = jnp.minimum(jnp.arange(len(forest.path)), forest.grown // _STRIDE - 1)
    losses = jnp.where(held_out > 0, held_out * forest.path[reached], 0)
    return _StoppedForest(forest.trees, forest.grown, losses)


def _signed(t: Array | None, like: Array) -> Array:
    return jnp.zeros_like(like) if t is None else 2 * t - 1


def _constant_fit(response: Array, weights: Array, family: Family) -> Array:
    """Rows with no event get half of one, so that it is finite."""
    mean, least = jnp.average(response, weights=weights), 0.5 / jnp.maximum(weights.sum(), 1)
    if family.link is None:
        return mean
    mean = jnp.where(mean > 0, mean, least)
    return family.link(jnp.where((mean < 1) | (family is not LOGIT), mean, 1 - least))


@partial(jax.jit, static_argnames=("family", "learners", "folds"))
def cross_fit_arrays(
    x: ArrayLike,
    t: ArrayLike,
    y: ArrayLike | None,
    key: Array,
    weights: ArrayLike | None,
    cluster: ArrayLike | None,
    family: str,
    learners: tuple[str, ...],
    folds: int,
) -> Combined:
    """What the array functions share: of the treatment, or of `y` if there is one."""
    check_named(learners)
    check_folds(folds)
    family_of(family)
    x = as_float(x, "x", 2)
    t, weights = as_rows(x, t, weights)
    task = (
        LearningTask(t, weights) if y is None else LearningTask(as_float(y, "y", 1, x), weights, t)
    )
    x, task = refuse_derivatives("Cross-fitting", (x, task))
    if cluster is not None and jnp.shape(cluster) != t.shape:
        raise ValueError(f"cluster must have shape {t.shape}, not {jnp.shape(cluster)}.")
    codes = None if cluster is None else jnp.unique(cluster, return_inverse=True, size=len(t))[1]
    shares = deal_folds(key, t, weights, folds, codes, xs=[x])
    return cross_fit(
        [(Defaults(learners, family, y is not None), x)], task, family, shares, FoldRunner()
    )
