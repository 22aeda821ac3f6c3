"""A small neural network as the propensity model, alone and integrated with a logistic one."""

import jax
import jax.numpy as jnp
import numpy as np

import causaljax as cj


def network(params: dict[str, jax.Array], x: jax.Array) -> jax.Array:
    return x @ params["linear"] + jnp.tanh(x @ params["hidden"]) @ params["out"]


# x holds the intercept and these four columns.
terms = "x1 + x2 + x3 + x4"
random = np.random.default_rng(0)
init = {"linear": np.zeros(5), "hidden": random.normal(size=(5, 4)), "out": np.full(4, 0.1)}
own = cj.Custom(network, init, terms, ridge=0.001)

scenario = cj.scenarios.orihara()
models = {
    "logistic": cj.GLM(terms),
    "network": own,
    "integrated": cj.Integrated([own, cj.GLM("x2 * x4 + x7")]),
}
print(cj.compare(scenario.sample(3000), "t", "y", models, estimand="ATO"))
print(f"The true ATO is {scenario.truth['ATO']:.3f}.")
