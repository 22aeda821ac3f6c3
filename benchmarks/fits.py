"""One fit at n = 1600, warm, on one core, beside each peer that is installed."""

import warnings
from typing import Any

import jax
import numpy as np

import causaljax as cj
from benchmarks.harness import installed, report, side_by_side, time_in_r
from benchmarks.workloads import N, compiled, draw

DATA = draw(40)
FEW = 4


def scores(fit: Any) -> tuple[Any, Any]:
    return fit.score, fit.status


def coefficients(fit: Any) -> tuple[Any, Any]:
    """What a statsmodels fit gives; it computes scores only on request."""
    return fit.coef, fit.status


def statsmodels_fits() -> list[Any]:
    from statsmodels.api import Logit

    return [Logit(t, x).fit(disp=0) for x, t in zip(DATA.all_terms, DATA.t, strict=True)]


def logistic_and_liu() -> None:
    logistic, logistic_compile = compiled(
        lambda x, t: coefficients(cj.propensity.glm(x, t)), DATA.all_terms, DATA.t
    )
    liu, liu_compile = compiled(
        lambda x, t: cj.propensity.semiparametric(x, t, dim=2),
        DATA.confounders[:10],
        DATA.t[:10],
        heavy=True,
    )
    pairs = [jax.device_put(pair) for pair in zip(DATA.all_terms, DATA.t, strict=True)]

    def one_call_each() -> None:
        for x, t in pairs:
            cj.propensity.glm(x, t).score.block_until_ready()

    count = len(DATA.t)
    ours, single, liu_time, theirs = side_by_side(
        logistic, one_call_each, liu, statsmodels_fits, rounds=15
    )
    gap = np.abs(logistic()[0] - np.array([fit.params for fit in statsmodels_fits()])).max()
    report(
        "logistic",
        ours / count,
        "statsmodels",
        theirs / count,
        logistic_compile,
        f"Coefficients differ by {gap:.0e}.",
    )
    print(
        f"logistic, one Python call a fit: {1e3 * single / count:.4g} ms; ratio "
        f"{theirs / single:.3g}."
    )
    cost = f"It takes as long as {liu_time / 10 / (theirs / count):.1f} statsmodels logistic fits."
    report("semiparametric, dim 2", liu_time / 10, "", None, liu_compile, cost)


def exact_cbps() -> None:
    import cbps

    ours, compile_time = compiled(
        lambda x, t: scores(cj.propensity.cbps(x, t)), DATA.squares, DATA.t
    )

    def peer() -> list[Any]:
        pairs = zip(DATA.squares[:FEW], DATA.t[:FEW].astype(int), strict=True)
        return [
            cbps.CBPS(treatment=t, covariates=x[:, 1:], att=0, method="exact").fitted_values
            for x, t in pairs
        ]

    def imbalance(e: Any) -> float:
        t = DATA.t[:FEW]
        return np.abs(
            np.einsum("rn,rnp->rp", t / e - (1 - t) / (1 - e), DATA.squares[:FEW]) / N
        ).max()

    mine, theirs = side_by_side(ours, peer)
    left = imbalance(ours()[0][:FEW]), imbalance(np.array(peer()))
    note = f"Imbalance left: ours {left[0]:.0e}, theirs {left[1]:.0e}."
    report("exact CBPS", mine / len(DATA.t), "cbps", theirs / FEW, compile_time, note)


def against_r() -> None:
    frames = [cj.scenarios.orihara().sample(N, replicate) for replicate in range(FEW)]
    x = np.array([frame[[f"x{k}" for k in range(1, 11)]].assign(one=1) for frame in frames])
    t, y = (np.array([frame[name] for frame in frames]) for name in "ty")
    boosted, compile_time = compiled(
        lambda x, t: cj.propensity.boosted_cart(x[:, :4], t).score, x, t, heavy=True
    )
    report(
        "boosted CART, defaults",
        side_by_side(boosted)[0] / FEW,
        "twang",
        time_in_r("twang", frames),
        compile_time,
    )

    def bootstrap(x: Any, t: Any, y: Any) -> Any:
        def ato(w: Any) -> Any:
            logit = cj.propensity.glm(x, t, weights=w).logit
            return cj.effects.ipw(logit, t, y, estimand="ATO", weights=w).estimate

        return cj.inference.bootstrap(ato, np.ones(N), jax.random.key(0), draws=50).se

    draws, compile_time = compiled(bootstrap, x, t, y)
    each = side_by_side(draws)[0] / FEW / 50
    report("bootstrap draw", each, "PSweight", time_in_r("bootstrap", frames), compile_time)


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # the peers' own
    for peer_module, benchmark in (
        ("statsmodels", logistic_and_liu),
        ("cbps", exact_cbps),
    ):
        if installed(peer_module):
            benchmark()
    against_r()
