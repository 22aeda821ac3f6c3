"""Differentiate through a whole estimator: its sandwich, and its sensitivity to the data."""

import jax
import jax.numpy as jnp

import causaljax as cj

jax.config.update("jax_enable_x64", True)

data = cj.datasets.nhefs()
x = jnp.asarray(data[["sex", "age", "smokeintensity", "wt71"]].assign(one=1), float)
t, y = jnp.asarray(data.qsmk, float), jnp.asarray(data.wt82_71)
ones = jnp.ones(len(data))


def effect(weights: jax.Array, x: jax.Array = x, power: float = 1.0) -> jax.Array:
    """The effect in the population tilted by (e(1 − e))^power: 0 is the ATE and 1 the ATO."""
    fit = cj.propensity.cbps(x, t, weights=weights)
    tilted = weights * (fit.score * (1 - fit.score)) ** power
    return cj.effects.ipw(fit.logit, t, y, weights=tilted).estimate


result = jax.jit(lambda weights: cj.inference.sandwich(effect, weights))(ones)
print(f"ATO {result.estimate:.3f}, SE {result.se:.3f}")

along = jax.jit(jax.vmap(jax.value_and_grad(lambda power: effect(ones, power=power))))
powers = jnp.array([0.0, 0.5, 1.0])
for power, value, slope in zip(powers, *along(powers), strict=True):
    print(f"power {power:.1f}: effect {value:.3f}, changing by {slope:+.3f} a unit")

by_cell = jax.jit(jax.grad(effect, argnums=1))(ones, x)
print(
    f"If quitters had understated their smoking by one cigarette a day: {by_cell[:, 2] @ t:+.4f} kg"
)
