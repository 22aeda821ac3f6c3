"""Both kinds of matching, against plain versions that compare every pair of rows."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import expit

from causaljax import Status, effects, inference

pytestmark = pytest.mark.usefixtures("x64")

N = 40
samples = given(
    st.integers(0, 10_000), st.sampled_from([0.2, 0.5, 0.8]), st.sampled_from([0.05, 0.3, 100.0])
)


def sample(seed, treated):
    """Logits with many ties. One group has no controls, and the treated may be the majority."""
    random = np.random.default_rng(seed)
    logit, group = random.integers(-12, 12, N) / 8, random.integers(0, 3, N)
    t = 1.0 * ((random.uniform(size=N) < treated) | (group == 2))
    t[:2], group[:2] = (0, 1), 0
    return logit, t, random.normal(size=N), group


def allowed(logit, group, caliper):
    gaps = np.abs(logit[:, None] - logit[None])
    return (group[:, None] == group[None]) & (gaps <= caliper * logit.std(ddof=1))


@settings(max_examples=60)
@samples
def test_greedy_matching_is_the_plain_one(seed, treated, caliper):
    logit, t, y, group = sample(seed, treated)
    may, sets = allowed(logit, group, caliper) & (t == 0)[None], {}
    for i in list(np.argsort(-logit)) * 2:
        if t[i] and may[i].any():
            j = min(np.flatnonzero(may[i]), key=lambda j: (abs(logit[j] - logit[i]), -logit[j]))
            may[:, j] = False
            sets.setdefault(i, []).append(j)
    options = {"matches": 2, "caliper": caliper, "exact": group, "key": jax.random.key(seed)}
    found = effects.pair_matching(logit, t, y, **options)
    if not sets:
        assert found.status == Status.NO_MATCHES
        return

    def used(pairs):
        """Which of several rows with one score is taken is left to chance."""
        return sorted((group[i], logit[i], logit[j]) for i, j in pairs)

    labels = np.asarray(found.sets)
    ours = {i: np.flatnonzero((labels == labels[i]) & (t == 0)) for i in np.flatnonzero(labels * t)}
    assert used((i, j) for i in ours for j in ours[i]) == used(
        (i, j) for i in sets for j in sets[i]
    )
    assert found.estimate == pytest.approx(
        np.mean([y[i] - y[own].mean() for i, own in ours.items()])
    )
    assert found.unmatched.sum() == t.sum() - len(sets)


@settings(max_examples=30)
@samples
def test_matching_with_replacement_is_the_plain_one(seed, treated, caliper):
    logit, t, y, group = sample(seed, treated)
    may, effects_of = allowed(logit, group, caliper) & (t[:, None] != t[None]), []
    for i in np.flatnonzero(may.any(axis=1)):
        gaps = np.abs(expit(logit) - expit(logit[i]))[may[i]]
        nearest = gaps <= np.sort(gaps)[:2].max() + 1e-12
        effects_of.append((2 * t[i] - 1) * (y[i] - y[may[i]][nearest].mean()))
    found = effects.matching(logit, t, y, matches=2, caliper=caliper, exact=group)
    if effects_of:
        assert found.estimate == pytest.approx(np.mean(effects_of))
        assert (found.unmatched == ~may.any(axis=1)).all()
    else:
        assert found.status == Status.NO_MATCHES


def test_the_order_of_the_rows_does_not_decide_a_tie():
    t, y = 1.0 * (np.arange(N) < 4), np.arange(N) * 1.0
    keys = jax.random.split(jax.random.key(0), 400)
    controls = jax.vmap(lambda key: effects.pair_matching(0 * t, t, y, key=key).means[0])(keys)
    assert abs(controls.mean() - y[4:].mean()) < 4 * controls.std() / 20 < 2


def test_the_sandwich_of_pairs_is_the_paired_t_tests_and_the_atc_is_the_mirror():
    logit, t, y, _ = sample(0, 0.1)
    found = effects.pair_matching(logit, t, y)
    differences = np.bincount(found.sets, y * (2 * t - 1))[1:]
    se = inference.sandwich(
        lambda w: effects.pair_matching(logit, t, y, weights=w).estimate, np.ones(N)
    ).se
    assert_allclose(se, differences.std(ddof=1) / len(differences) ** 0.5)
    assert_allclose(
        effects.pair_matching(-logit, 1 - t, y, estimand="ATC").estimate, -found.estimate
    )
