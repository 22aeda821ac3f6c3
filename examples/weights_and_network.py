"""Kernel balancing weights and a small neural network, both your own, in a study beside Minimax."""

import jax
import jax.numpy as jnp
import optax
from jax import Array

import causaljax as cj

Layers = tuple[Array, Array, Array]


def standardised(x: Array, weights: Array) -> Array:
    """Drop the intercept, and give each covariate a weighted mean of 0 and a variance of 1."""
    centred = x[:, 1:] - jnp.average(x[:, 1:], axis=0, weights=weights)
    return centred / jnp.sqrt(jnp.average(centred**2, axis=0, weights=weights))


class KernelBalance(cj.Model):
    """Minimise each arm's kernel distance from the target population, plus a ridge penalty."""

    smooth = True

    def fit(self, x: Array, t: Array, weights: Array, estimand: str) -> cj.Scores:
        z = standardised(x, weights)
        distances = jnp.sum((z[:, None] - z[None]) ** 2, axis=2)
        kernel = 1 + z @ z.T + jnp.exp(-distances / (2 * z.shape[1]))
        target = weights * {"ATE": 1, "ATT": t, "ATC": 1 - t}[estimand]

        def of_arm(members: Array) -> Array:
            system = kernel * (weights * members) + 0.1 * jnp.eye(len(t))
            return members * jnp.linalg.solve(system, kernel @ target)

        return cj.Scores(None, weights=of_arm(t) + of_arm(1 - t))


def network(x: Array, y: Array, weights: Array, key: Array, family: str) -> Array:
    """Train one hidden layer, beside a linear part, and predict every row on the link's scale."""
    z, is_binary = standardised(x, weights), family == "binomial"
    centre = 0 if is_binary else jnp.average(y, weights=weights)
    size = 1 if is_binary else jnp.sqrt(jnp.average((y - centre) ** 2, weights=weights))
    z = jnp.column_stack([jnp.ones(len(z)), z])

    def predict(layers: Layers) -> Array:
        linear, inner, outer = layers
        return z @ linear + jax.nn.softplus(z @ inner) @ outer

    def loss(layers: Layers) -> Array:
        of_row = optax.sigmoid_binary_cross_entropy if is_binary else optax.l2_loss
        penalty = sum(jnp.sum(layer**2) for layer in layers[1:]) / 2
        return (weights @ of_row(predict(layers), (y - centre) / size) + penalty) / weights.sum()

    def step(_: int, carried: tuple[Layers, optax.OptState]) -> tuple[Layers, optax.OptState]:
        layers, state = carried
        change, state = optimiser.update(jax.grad(loss)(layers), state)
        return optax.apply_updates(layers, change), state

    optimiser, columns = optax.adam(0.05), z.shape[1]
    start = jnp.zeros(columns), jax.random.normal(key, (columns, 8)) / 2, jnp.zeros(8)
    layers, _ = jax.lax.fori_loop(0, 150, step, (start, optimiser.init(start)))
    return centre + size * predict(layers)


def draw(key: Array, n: int) -> dict[str, Array]:
    for_covariates, for_treatment, for_outcome = jax.random.split(key, 3)
    x = jax.random.normal(for_covariates, (n, 3))
    signal = x[:, 0] + jnp.abs(x[:, 1]) - 0.8
    t = jax.random.bernoulli(for_treatment, jax.nn.sigmoid(0.7 * signal))
    return {"x": x, "t": t, "y": t + 2 * signal + jax.random.normal(for_outcome, (n,))}


methods = {
    "logistic": cj.GLM("x"),
    "kernel weights": KernelBalance("x"),
    "network": cj.CrossFit("x", learners=[cj.Learner(network)]),
    "Minimax": cj.Minimax("x"),
}
study = cj.simulate(cj.Scenario(draw, truth=1.0), methods, n=300, replicates=100, variance="auto")
print(study.table(["bias", "rmse", "coverage"]).to_string())
