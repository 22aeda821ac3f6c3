"""A method from outside the package: Firth's logistic regression, which has no separation."""

import jax
import jax.numpy as jnp

import causaljax as cj


class Firth(cj.Model):
    smooth = True  # the solver's derivatives are implicit, so the sandwich holds

    def fit(self, x: jax.Array, t: jax.Array, weights: jax.Array) -> cj.Scores:
        def loss(coef: jax.Array) -> jax.Array:
            e = jax.nn.sigmoid(x @ coef)
            information = (x.T * weights * e * (1 - e)) @ x
            penalty = jnp.linalg.slogdet(information)[1] / (2 * weights.sum())
            return -cj.equations.log_likelihood(coef, x, t, weights) - penalty

        coef, state = cj.solvers.Newton(loss).run(jnp.zeros(x.shape[1]))
        return cj.Scores(x @ coef, state.status, coef)

    def predict(self, fit: cj.Scores, x: jax.Array) -> jax.Array:
        return x @ fit.coef


data, model = cj.datasets.lalonde(), Firth("age + educ + C(race) + married + re74 + re75")
for variance in ("sandwich", "bootstrap"):
    result = cj.estimate(data, "treat", "re78", model, estimand="ATT", variance=variance)
    print(f"ATT {result.estimate:.0f}, {variance} SE {result.se:.0f}")

terms = "z1 + z2 + z3 + z4"
methods = {"Firth": Firth(terms), "logistic": cj.GLM(terms)}
print(cj.simulate(cj.scenarios.kang_schafer("effect"), methods, n=60, replicates=1000))
