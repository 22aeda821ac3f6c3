"""Trying a user's model or statistic on the data, for the faults that give a wrong variance."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from causaljax._data import Data
from causaljax._errors import DataError, listing
from causaljax.core._programs import compile_once
from causaljax.inference._checks import refits_depart
from causaljax.inference._sampling import Sampling
from causaljax.inference._sandwich import influences
from causaljax.models._statistic import Statistic
from causaljax.models._treatment import TreatmentModel
from causaljax.models._user_model import UserModel
from causaljax.pipeline._estimators import as_estimator
from causaljax.pipeline._summaries import Contrast

Own = TypeVar("Own", bound=TreatmentModel)

_PATTERNS = 4  # of rows that are doubled or left out
_LEFT_OUT, _DOUBLED = 0.1, 0.2  # shares of the rows
# How far doubled weights and copies may disagree, beside how far the weights move the estimate. An
# interpolated quantile treats the two a little differently, and is not wrong for that.
_ALLOWED_IF_SMOOTH, _ALLOWED_IF_ROUGH = 0.1, 2


def examined(
    model: Own, data: Data, variance: str | None, *, is_survey: bool = False
) -> tuple[Own, list[str]]:
    """Return a model with what a trial shows of it, and any warnings. A built-in one needs none.

    `variance` is the analysis's option. Without one that refits, only the form of its result
    counts. `is_survey` says that there are sampling weights.
    """
    if not isinstance(model, Statistic | UserModel):
        return model, []
    matrices = {design.key: data.matrices[design.key] for design in model._designs}
    frequency = data.sampling.frequency
    data = Data(matrices, data.t, data.y, data.weights, Sampling(frequency=frequency))
    own: Any = _with_form(model, data)
    if variance in (None, "fixed"):
        return own, []
    notes = []
    if own.smooth and (roughness := _roughness(own, data)):
        if variance == "sandwich":
            raise DataError(
                f"The sandwich variance would be wrong for {own._label}, since {roughness}. Use "
                "variance='bootstrap'."
            )
        if isinstance(own, UserModel) and variance == "auto":
            notes.append(
                f"{own._label} has smooth = True, but {roughness}. So the sandwich is not used."
            )
        own = replace(own, _roughness=roughness)
    if (unheeding := _not_counting(own, data)).any():
        notes.append(_on_counting(own, unheeding))
    if is_survey and isinstance(own, Statistic) and (totals := _run(_is_total, own, data)).any():
        notes.append(
            f"{_named(own, totals)} grows with the sum of the weights, as a total does. Sampling "
            "weights are scaled to a mean of 1, so it is not the population's total. Return a "
            "mean, and multiply it by the size of the population."
        )
    return own, notes


def _with_form(model: Statistic | UserModel, data: Data) -> Statistic | UserModel:
    """Trace it, to learn the names of its estimates, or whether it gives weights."""
    found: list[Statistic | UserModel] = []

    def trace(data: Data) -> None:
        if isinstance(model, Statistic):
            names = tuple(name for name in model._returned(data) if name is not None)
            found.append(replace(model, _names=names or None))
        else:
            (x,) = data.matrices.values()
            found.append(replace(model, _weighs=model._returned(x, data.t, data.weights)[1]))

    jax.eval_shape(trace, data)
    return found[0]


def _estimates(model: TreatmentModel, data: Data, weights: Array) -> Array:
    """A model is judged by its estimate with overlap weights, which have no heavy tail."""
    data = data._replace(weights=weights)
    fit = model._fit(data, {})
    if isinstance(model, Statistic):
        return jnp.asarray(fit.estimates)
    estimand = getattr(model, "_estimand", None) if model._facts.has_factor else None
    contrast = Contrast(estimand=estimand or "ATO", estimator=as_estimator("ipw"))
    return contrast.apply(fit, data).estimate[None]


def _run(trial: Callable[..., Any], model: TreatmentModel, *arguments: Any) -> Any:
    program = compile_once(partial(trial, model), *arguments, work="short")
    return jax.device_get(program(*arguments))


def _slopes_and_refits(model: TreatmentModel, data: Data) -> tuple[Array, Array, Array]:
    """Return the estimates, their largest influences, and whether refits depart from those."""

    def estimator(weights: Array) -> Array:
        return _estimates(model, data, weights * (data.weights.sum() / weights.sum()))

    estimate, influence, _ = influences(lambda w: (estimator(w), None), data.weights)
    departs = refits_depart(estimator, estimate, influence, data.weights, data.sampling)
    return estimate, jnp.abs(influence).max(axis=0), departs


def _roughness(model: TreatmentModel, data: Data) -> str:
    """Say why its derivative in the row weights gives no variance, or return "" if it does."""
    try:
        estimate, largest, departs = _run(_slopes_and_refits, model, data)
    except (TypeError, ValueError, NotImplementedError) as error:  # it has been traced itself
        return f"JAX cannot differentiate it ({str(error).splitlines()[0].partition('. ')[0]})"
    if not np.isfinite(estimate).all():
        return ""  # the analysis will say why it fails
    if not np.isfinite(largest).all():
        return (
            "its derivative in the row weights is not finite, as when an optimiser such as Adam "
            "takes the square root of zero"
        )
    if not largest.all():
        flat = _named(model, largest == 0) if largest.any() else "it"
        return f"{flat} has no slope in the row weights, as a median or a constant has none"
    if departs.any():
        return (
            "refits do not move as its derivative in the row weights says, as happens with a "
            "quantile, a very small bandwidth or a training run"
        )
    return ""


def _by_weights_and_copies(
    model: TreatmentModel, data: Data, counts: Array, sources: Array
) -> tuple[Array, Array]:
    def of_copies(source: Array) -> Array:
        copies = jax.tree.map(lambda values: values[source], data)
        return _estimates(model, copies, copies.weights)

    by_weight = lax.map(lambda own: _estimates(model, data, data.weights * own), counts)
    return by_weight, lax.map(of_copies, sources)


def _not_counting(model: TreatmentModel, data: Data) -> Any:
    """Mark the estimates for which a weight of 2 is not two copies, or a weight of 0 no row."""
    rows, random = len(data.t), np.random.default_rng(0)
    left_out, doubled = int(_LEFT_OUT * rows), max(1, int(_DOUBLED * rows))
    usual = np.repeat([0, 2, 1], [left_out, doubled, rows - left_out - doubled])
    counts = np.stack([random.permutation(usual) for _ in range(_PATTERNS)])
    sources = np.stack([np.repeat(np.arange(rows), own) for own in counts])

    with_ones = np.vstack([np.ones(rows), counts])
    try:
        (estimate, *by_weight), by_copies = _run(
            _by_weights_and_copies, model, data, with_ones, sources
        )
    except (TypeError, ValueError):  # it holds arrays of its own, with a row for each of the data's
        return np.zeros(1, bool)
    known = np.isfinite(by_weight + by_copies).all(axis=1)
    gap, move = (np.linalg.norm((by_weight - v)[known], axis=0) for v in (by_copies, estimate))
    allowed = _ALLOWED_IF_ROUGH if model._facts.not_smooth else _ALLOWED_IF_SMOOTH
    return gap > allowed * move + 1e-6 * np.abs(estimate)


def _is_total(model: TreatmentModel, data: Data) -> Array:
    scales = jnp.array([1, 2], data.weights.dtype)
    once, twice = lax.map(lambda scale: _estimates(model, data, scale * data.weights), scales)
    return jnp.abs(twice - 2 * once) < 0.01 * jnp.abs(once)


def _named(model: TreatmentModel, marked: Any) -> str:
    """Name a model, with the marked ones of any named estimates."""
    if not (isinstance(model, Statistic) and model._names):
        return model._label
    return f"{model._label}, in {listing(np.array(model._names)[marked].tolist())},"


def _on_counting(model: Statistic | UserModel, unheeding: Any) -> str:
    what, cure = _named(model, unheeding), ""
    if model._facts.has_factor:
        cure = " Do not multiply the balancing weights that it returns by them."
    return (
        f"{what} does not treat a row of weight 2 as two rows, and a row of weight 0 as none. Its "
        "standard error may then be wrong. Give the weights to every count, mean and fit, as in "
        f"weights @ t for t.sum().{cure} If it only divides the rows at random, as into folds, "
        "nothing need be wrong."
    )
