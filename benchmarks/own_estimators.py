"""The checks on a user's estimator: their false alarms on ours, what they find, and their cost."""

import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy.special import expit

import causaljax as cj
from benchmarks.harness import first_and_warm
from causaljax._data import Data
from causaljax.pipeline import _examining

SAMPLES, SIZES = 200, (100, 400, 2000)


def draw(random: np.random.Generator, n: int) -> tuple[Any, Any, Any]:
    x = np.column_stack([np.ones(n), random.normal(size=(n, 3)), random.integers(0, 2, n)])
    t = 1.0 * random.binomial(1, expit(x @ [-0.5, 0.7, -0.5, 0, 0.5]))
    return x, t, t * (1 + x[:, 1]) + x.sum(axis=1) + random.normal(size=n)


def built_in(
    x: Array, t: Array, y: Array, weights: Array, *, fit: Any, estimator: Any, has_model: bool
) -> Array:
    logit, more = fit(x, t, weights=weights).logit, {"x": x} if has_model else {}
    return estimator(logit, t, y, weights=weights, **more).estimate


def ours(fit: Any, estimator: Any, has_model: bool = False) -> Callable[..., Array]:
    return partial(built_in, fit=fit, estimator=estimator, has_model=has_model)


def median(x: Array, t: Array, y: Array, weights: Array) -> Array:
    shares = (y[None] <= jnp.sort(y)[:, None]) @ weights / weights.sum()
    return jnp.interp(0.5, shares, jnp.sort(y))


def unweighted_count(x: Array, t: Array, y: Array, weights: Array) -> Array:
    return (weights * t) @ y / t.sum() - (weights * (1 - t)) @ y / (1 - t).sum()


def unweighted_fit(x: Array, t: Array, y: Array, weights: Array) -> Array:
    return cj.effects.ipw(cj.propensity.glm(x, t).logit, t, y, weights=weights).estimate


glm, effects = cj.propensity.glm, cj.effects
FUNCTIONS = {
    "IPW": ours(glm, effects.ipw),
    "IPW of the ATO": ours(glm, partial(effects.ipw, estimand="ATO")),
    "IPW of the ATM": ours(glm, partial(effects.ipw, estimand="ATM")),
    "IPW with CBPS": ours(cj.propensity.cbps, effects.ipw),
    "Horvitz-Thompson": ours(glm, effects.horvitz_thompson),
    "AIPW": ours(glm, effects.aipw, has_model=True),
    "Bang-Robins": ours(glm, effects.bang_robins, has_model=True),
    "TMLE": ours(glm, effects.tmle, has_model=True),
    "g-computation": ours(glm, effects.g_computation, has_model=True),
    "subclassification": ours(glm, effects.subclassification),
    "a median, which is rough": median,
    "an unweighted count": unweighted_count,
    "an unweighted fit": unweighted_fit,
}


@cache
def compiled(trial: Callable[..., Any], model: Any) -> Callable[..., Any]:
    return jax.jit(partial(trial, model))


def alarms(function: Callable[..., Array], n: int) -> str:
    """The package traces a user's function at each call. Here one program serves every sample."""
    random, statistic, found = np.random.default_rng(0), cj.Statistic(function), []

    def run(trial: Callable[..., Any], model: Any, *arguments: Any) -> Any:
        return jax.device_get(compiled(trial, model)(*arguments))

    with mock.patch.object(_examining, "_run", run):
        for _ in range(SAMPLES):
            x, t, y = draw(random, n)
            data = Data({statistic._designs[0].key: x}, t, y, np.ones(n))
            model, notes = _examining.examined(statistic, data, "auto")
            found.append((bool(model._roughness), bool(notes)))
    jax.clear_caches()
    return "n = {}: {:.1%} rough, {:.1%} miscount".format(n, *np.mean(found, axis=0))


def costs() -> None:
    x, t, y = draw(np.random.default_rng(0), 400)
    data = pd.DataFrame(x[:, 1:], columns=list("abcd")).assign(t=t, y=y)
    aipw, ones, key = FUNCTIONS["AIPW"], jnp.ones(400), jax.random.key(0)
    analyse = partial(cj.estimate, data, "t", "y", cj.Statistic(aipw, "a + b + c + d"))
    print("A Statistic: first {:.2f} s, repeated {:.2f} s".format(*first_and_warm(analyse)))
    with mock.patch.multiple(
        _examining, _roughness=lambda *_: "", _not_counting=lambda *_: np.zeros(1, bool)
    ):
        print(f"without its checks: repeated {first_and_warm(analyse)[1]:.2f} s")
    for name, variance in (
        ("sandwich", cj.inference.sandwich),
        ("bootstrap", partial(cj.inference.bootstrap, key=key)),
    ):
        times = first_and_warm(lambda v=variance: np.asarray(v(partial(aipw, x, t, y), ones).se))
        print("{}: first {:.2f} s, repeated {:.2f} s".format(name, *times), flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    jax.config.update("jax_enable_x64", True)
    costs()
    for name, function in FUNCTIONS.items():
        print(f"{name}: {'; '.join(alarms(function, n) for n in SIZES)}", flush=True)
