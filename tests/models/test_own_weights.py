"""A user's `Model` may return balancing weights, and a JAX function may be a learner."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import causaljax as cj
from tests.helpers import assert_same, frame, quick_among, simulate

TERMS = "a + b + c"
GLM = cj.GLM(TERMS)


class Inverse(cj.Model):
    """The weights of logistic regression, on another scale in each arm, and without its score."""

    smooth = True

    def fit(self, x, t, weights, estimand):
        e = cj.propensity.glm(x, t, weights=weights).score
        height = {"ATE": 1, "ATT": e, "ATO": e * (1 - e)}[estimand]
        return cj.Scores(None, weights=jnp.where(t == 1, 7 * height / e, height / (1 - e) / 3))


def estimate(model, data=None, **options):
    data = frame() if data is None else data
    return cj.estimate(data, "t", "y", model, progress=False, **options)


OPTIONS = {
    "ATT": {"estimand": "ATT", "weights": "w"},
    "ATO": {"estimand": "ATO", "cluster": "site"},
    "frequency": {"frequency": "f"},
    "cap": {"variance": "bootstrap", "draws": 20},
    "censoring": {"censoring": cj.GLM("a + t")},
}


@pytest.mark.parametrize("name", quick_among(OPTIONS, "ATT"))
def test_weights_give_what_their_score_gives(name, tmp_path):
    data = frame().assign(w=lambda d: np.exp(d.b / 3), site=np.arange(300) % 60)
    data = data.assign(f=data.index % 3 + 1)
    if name == "censoring":
        data["y"] = data.y.mask(data.index % 7 == 0)
    own, ours = (estimate(model, data, **OPTIONS[name]) for model in (Inverse(TERMS), GLM))
    assert_same(own, ours)
    pd.testing.assert_frame_equal(own.balance(), ours.balance())
    assert_allclose(own.ess, ours.ess)
    own.report(tmp_path / "page.html")
    with pytest.raises(cj.DataError, match="no propensity score"):
        own.plot_overlap()


def test_augmenting_them_is_the_formula():
    data = frame()
    own = estimate(Inverse(TERMS), estimator="aipw")
    x, w, means = np.column_stack([np.ones(300), data[list("abc")]]), estimate(GLM).weights, []
    for arm in (data.t == 0, data.t == 1):
        fitted = x @ np.linalg.lstsq(x[arm], data.y[arm])[0]
        means.append(fitted.mean() + np.average((data.y - fitted)[arm], weights=w[arm]))
    assert own.estimate == pytest.approx(means[1] - means[0])


@pytest.mark.slow
@pytest.mark.extended
def test_they_serve_survival_and_a_study():
    data = frame().assign(time=lambda d: np.exp(d.y / 3), event=lambda d: 1 * (d.index % 4 > 0))
    own, ours = (cj.survival(data, "t", "time", "event", m) for m in (Inverse(TERMS), GLM))
    pd.testing.assert_frame_equal(own.risk(1.5).to_frame(), ours.risk(1.5).to_frame())
    methods = {"own": Inverse("x1 + x2"), "ours": cj.GLM("x1 + x2")}
    options = {"estimands": ["ATE", "ATT"], "keep": ["ess", "balance"], "variance": "auto"}
    table = simulate(methods=methods, replicates=4, **options).replicates
    columns = ["estimate", "se", "ess_control", "max_smd"]
    assert_allclose(*(table[table.method == name][columns] for name in methods))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"trim": 0.1}, "no score"),
        ({"estimand": "ATO", "estimator": "aipw"}, "defined by a score"),
        ({"estimator": cj.Matching()}, "balancing weights"),
        ({"estimator": "bang_robins"}, "balancing weights"),
    ],
)
def test_what_needs_a_score_is_refused(options, message):
    with pytest.raises(cj.DataError, match=message):
        estimate(Inverse(TERMS), **options)


def test_weights_that_include_the_row_weights_are_noticed():
    class Twice(Inverse):
        def fit(self, x, t, weights, estimand):
            fit = super().fit(x, t, weights, estimand)
            return fit._replace(weights=fit.weights * weights)

    with pytest.warns(cj.CausalWarning, match="Do not multiply"):
        estimate(Twice(TERMS))


class Trained(cj.Model):
    smooth = True

    def fit(self, x, t, weights):
        def logit(layers):
            return jnp.tanh(x @ layers[0]) @ layers[1]

        def loss(layers):
            return optax.sigmoid_binary_cross_entropy(logit(layers), t) @ weights / weights.sum()

        def step(_, carried):
            change, state = optimiser.update(jax.grad(loss)(carried[0]), carried[1])
            return optax.apply_updates(carried[0], change), state

        optimiser = optax.adam(0.05)
        start = jax.random.normal(jax.random.key(0), (x.shape[1], 4)), jnp.zeros(4)
        layers, _ = jax.lax.fori_loop(0, 100, step, (start, optimiser.init(start)))
        return cj.Scores(logit(layers))


@pytest.mark.slow
def test_a_training_run_that_claims_to_be_smooth_gets_the_bootstrap():
    with pytest.warns(cj.CausalWarning, match="smooth = True, but .* Adam"):
        result = estimate(Trained(TERMS), draws=30)
    assert result.se == pytest.approx(estimate(GLM).se, rel=0.8)
    with pytest.raises(cj.DataError, match="would be wrong for Trained"):
        estimate(Trained(TERMS), variance="sandwich")


def linear(x, y, weights, key, family):
    coef = cj.effects.regression(x, y, weights=weights, family=family).coef
    return x @ coef


def test_a_function_learns_as_the_model_that_it_copies():
    own, ours = (estimate(cj.CrossFit(TERMS, learners=[m])) for m in (cj.Learner(linear), GLM))
    assert_same(own, ours, 1e-6)
    assert_allclose(own.predict(frame(1)), ours.predict(frame(1)), rtol=1e-6)
    assert "linear" in str(own)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [cj.CrossFit, cj.Minimax])
@pytest.mark.extended
def test_a_learner_is_the_same_in_a_study(kind):
    def noisy(x, y, weights, key, family):
        return linear(x, y, weights, key, family) + jax.random.normal(key, y.shape) / 100

    method = cj.Analysis(kind("x1 + x2", learners=[cj.Learner(noisy)]), seed=4)
    study = simulate(methods={"own": method}, replicates=2, variance="auto")
    assert_same(study.replicates.iloc[1], estimate(method, study.replay(300, 1)), 1e-6)


def test_a_learner_cannot_see_the_rows_that_it_predicts():
    def peeking(x, y, weights, key, family):
        return y + 0 * weights

    result = cj.fit_propensity(frame(), "t", cj.CrossFit("a", learners=[cj.Learner(peeking)]))
    assert result.propensity.groupby(frame().t).mean().diff().abs().max() < 0.01


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x, y, weights, key, family: x[:, 1], "does not use its weights"),
        (lambda x, y, weights, key, family: weights[:, None], "one prediction for each row"),
        (lambda x, y: y, "must be a function of"),
    ],
)
def test_a_learners_mistakes_are_explained(function, message):
    with pytest.raises(cj.DataError, match=message):
        estimate(cj.CrossFit("a", learners=[cj.Learner(function)]))


def test_scores_unpack_as_three_and_carry_their_weights_through_jax():
    logit, status, coef = cj.Scores(jnp.zeros(2))
    assert (logit.shape, status, coef) == ((2,), 0, None)
    scores = jax.jit(lambda w: cj.Scores(None, weights=w))(jnp.ones(2))._replace(status=3)
    assert (scores.weights.tolist(), scores.status) == ([1, 1], 3)


def test_weights_that_are_not_told_the_estimand_are_for_the_ate():
    class Untold(Inverse):
        def fit(self, x, t, weights):
            return super().fit(x, t, weights, "ATE")

    with pytest.raises(cj.DataError, match="not told the estimand"):
        estimate(Untold(TERMS), estimand="ATT", variance="fixed")
    with pytest.raises(cj.DataError, match="not told the estimand"):
        simulate(methods={"untold": Untold("x1")}, estimands=["ATE", "ATT"])


@pytest.mark.slow
@pytest.mark.extended
def test_negative_weights_are_shown_and_give_no_survival_curves():
    class Signed(cj.Model):
        def fit(self, x, t, weights):
            return cj.Scores(None, weights=jnp.where(jnp.arange(len(t)) < 2, -0.1, 1))

    assert (
        "negative in 1, so the estimate extrapolates"
        in estimate(Signed(TERMS), variance="fixed").summary()
    )
    data = frame().assign(time=lambda d: np.exp(d.y / 4), died=1)
    with pytest.raises(cj.ConvergenceError, match="weights of 2 rows are negative"):
        cj.survival(data, "t", "time", "died", Signed(TERMS), variance="fixed")
