"""A natural direct effect and a quantile effect, as statistics of your own, with their coverage."""

import jax
import jax.numpy as jnp
from jax import Array

import causaljax as cj


def natural_effects(x: Array, t: Array, y: Array, weights: Array, m: Array) -> dict[str, Array]:
    """Use linear models, in which the treatment may change the mediator's effect."""

    def design(t: Array, m: Array) -> Array:
        return jnp.column_stack([x, t, m, t * m])

    of_mediator = cj.effects.regression(jnp.column_stack([x, t]), m, weights=weights).coef
    of_outcome = cj.effects.regression(design(t, m), y, weights=weights).coef

    def mean(arm: int, mediators_arm: int) -> Array:
        mediator = x @ of_mediator[:-1] + mediators_arm * of_mediator[-1]
        return jnp.average(design(jnp.full_like(t, arm), mediator) @ of_outcome, weights=weights)

    return {"direct": mean(1, 0) - mean(0, 0), "indirect": mean(1, 1) - mean(1, 0)}


def median_effect(x: Array, t: Array, y: Array, weights: Array) -> dict[str, Array]:
    """Compare the arms' medians, after weighting by the inverse probability of treatment."""
    e, order = cj.propensity.glm(x, t, weights=weights).score, jnp.argsort(y)

    def median(own: Array) -> Array:
        shares = jnp.cumsum(own[order]) / own.sum()
        return jnp.where(jnp.isnan(shares[-1]), jnp.nan, y[order][jnp.searchsorted(shares, 0.5)])

    return {"median": median(weights * t / e) - median(weights * (1 - t) / (1 - e))}


def draw(key: Array, n: int) -> dict[str, Array]:
    for_normals, for_treatment = jax.random.split(key)
    z, in_mediator, in_outcome = jax.random.normal(for_normals, (3, n))
    t = jax.random.bernoulli(for_treatment, jax.nn.sigmoid(z / 2))
    m = t + z / 2 + in_mediator
    return {"z": z, "t": t, "mediator": m, "y": t + m / 2 + t * m / 4 + z + in_outcome}


# Each potential outcome is normal, so the medians differ by as much as the means.
scenario = cj.Scenario(draw, truth={"direct": 1.0, "indirect": 0.75, "median": 1.75})
methods = {
    "mediation": cj.Statistic(natural_effects, "z", columns={"m": "mediator"}),
    "quantile": cj.Statistic(median_effect, "z"),
}
study = cj.simulate(scenario, methods, n=400, replicates=500, variance="auto", draws=200)
print(study.table(["bias", "sd", "mean_se", "coverage"]).to_string())

# The same two serve a data frame. The median is not smooth, so its summary shows a bootstrap.
data = study.replay(400, replicate=0)
for statistic in methods.values():
    print(cj.estimate(data, "t", "y", statistic))
