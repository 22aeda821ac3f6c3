"""Scores from outside the package that cannot be the probabilities that they are taken for."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from causaljax.core import disagreement
from causaljax.frames import Floats, Problem
from causaljax.models import Facts


def on_scores(scores: Floats, t: Any, problem: Problem, names: Sequence[str]) -> str | None:
    """Check the (arms, n) scores of one treatment, whose arms have these `names`."""
    survey = problem.survey
    clusters = survey.sampling.cluster
    units = None if clusters is None else np.asarray(clusters)[: len(t)]
    for arm in range(len(scores) == 2, len(scores)):
        if how := disagreement(scores[arm], t == arm, survey.weights, units, survey.counts):
            return (
                f"The scores disagree with the data. As probabilities of {names[arm]}, {how}. "
                "They may be those of another arm, or come from a classifier with class weights, "
                "or one that is overfitted or shrunk too far. The estimate may be badly biased."
            )
    return None


def comes_from_outside(facts: Facts) -> bool:
    """A built-in model that is fitted to these very rows cannot contradict them."""
    return facts.supplied or facts.user_code
