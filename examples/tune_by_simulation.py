"""Choose a tuning constant by the gradient of a simulated mean squared error."""

import jax
import jax.numpy as jnp
import optax
from jax import Array

import causaljax as cj

jax.config.update("jax_enable_x64", True)
N, TRUTH = 200, 1.0
keys = jax.random.split(jax.random.key(0), 2000)


def draw(key: Array, n: int, strength: Array) -> dict[str, Array]:
    for_normals, for_treatment = jax.random.split(key)
    z, noise = jax.random.normal(for_normals, (2, n))
    t = jax.random.bernoulli(for_treatment, jax.nn.sigmoid(strength * z)).astype(float)
    return {"z": z, "t": t, "y": t * (TRUTH + z**2 - 1) + z + noise}


def tilted(data: dict[str, Array], exponent: Array) -> Array:
    """Weight towards (e(1 − e)) ** exponent. An exponent of 0 gives the ATE, and 1 the ATO."""
    x, t = jnp.column_stack([jnp.ones_like(data["z"]), data["z"]]), data["t"]
    e = cj.propensity.glm(x, t).score
    own = (e * (1 - e)) ** exponent / jnp.where(t == 1, e, 1 - e)
    return jnp.average(data["y"], weights=own * t) - jnp.average(data["y"], weights=own * (1 - t))


def squared_error(key: Array, exponent: Array, strength: Array) -> Array:
    data = draw(key, N, strength)
    # A Bernoulli draw has a derivative of zero, so autodiff misses how `strength` changes who is
    # treated. This likelihood ratio equals 1, and its derivative supplies that part.
    log_likelihood = jax.nn.log_sigmoid((2 * data["t"] - 1) * strength * data["z"]).sum()
    ratio = jnp.exp(log_likelihood - jax.lax.stop_gradient(log_likelihood))
    return ratio * (tilted(data, exponent) - TRUTH) ** 2


def mse(exponent: Array, strength: Array) -> Array:
    return jax.vmap(squared_error, (0, None, None))(keys, exponent, strength).mean()


value_and_slopes, optimiser = jax.jit(jax.value_and_grad(mse, (0, 1))), optax.adam(0.04, b1=0.5)
exponent, strength = jnp.float64(0), jnp.float64(1.5)
state = optimiser.init(exponent)
for step in range(31):
    value, (in_exponent, in_strength) = value_and_slopes(exponent, strength)
    if step % 6 == 0:
        print(f"step {step:2}: exponent {exponent:.3f}, mean squared error {value:.4f}")
    change, state = optimiser.update(in_exponent, state)
    exponent += change
print(f"The error grows by {in_strength:.3f} for each unit of the confounder's strength.")

# Check the choice on fresh data. The method has a parameter named `exponent`, so the grid sets it.
scenario = cj.Scenario(draw, TRUTH, parameters={"strength": 1.5})
grid = {"exponent": [0, round(float(exponent), 2), 1]}
study = cj.simulate(scenario, {"tilted": tilted}, n=N, replicates=2000, grid=grid, seed=1)
print(study.table(["bias", "sd", "rmse"]).to_string())
