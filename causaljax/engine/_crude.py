"""The crude analysis: the same rows and sampling design, with no adjustment for any covariate."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from causaljax._data import Data
from causaljax._runtime import in_float64
from causaljax.core._padding import ByRow
from causaljax.core._status import Status, require
from causaljax.engine._run import Solved, solve
from causaljax.explanations._evidence import Evidence
from causaljax.formulas._terms import Design
from causaljax.frames._problem import pose
from causaljax.frames._rows import Removal
from causaljax.models._facts import Facts
from causaljax.models._treatment import TreatmentModel
from causaljax.pipeline._estimators import as_estimator
from causaljax.pipeline._pipeline import Pipeline
from causaljax.pipeline._summaries import AnySummary, Means
from causaljax.pipeline._survival import PerProtocol, Survival


class _EqualFit(NamedTuple):
    logit: ByRow
    status: Array


@dataclass(frozen=True, repr=False)
class _EqualScores(TreatmentModel):
    """The same score for every arm, so that all rows have one weight.

    A model with an intercept alone would weight the arms differently, which changes a hazard ratio.
    Per protocol the weights multiply over the periods, so there every treatment is `certain`.
    """

    arms: int
    certain: bool

    _label = "crude"
    _designs = (Design(("1",)),)
    _own_facts = Facts(supplied=True)

    def _fit(self, data: Data, fits: dict[TreatmentModel, Any]) -> _EqualFit:
        logit = jnp.zeros_like(data.weights)
        if self.certain or self.arms > 2:
            logit = jnp.tile(logit if self.certain else logit - jnp.log(self.arms), (self.arms, 1))
        return _EqualFit(logit, require(jnp.array(True), Status.OK))

    def _failure(self, fit: Any, evidence: Evidence) -> str:
        return "Equal scores cannot fail."


@in_float64
def unadjusted(solved: Solved) -> Solved:
    """Estimate the arms' means, or their curves, as they were observed."""
    own, arms, problem = solved.pipeline.summary, solved.pipeline.arms, solved.problem
    means = Means(estimand="ATE", estimator=as_estimator("ipw"))
    summary: AnySummary
    if isinstance(own, PerProtocol):
        summary = replace(own, cap=None)
    elif isinstance(own, Survival):
        summary = replace(own, weighting=means, outcome_model=None)
    else:
        summary = replace(means, family=own.family, events=own.events)
    pipeline = Pipeline(_EqualScores(arms, isinstance(own, PerProtocol)), (summary,), arms=arms)
    seen, data = problem.observed, problem.data
    rows = problem.rows.without(Removal.MISSING, ~seen)
    crude = pose(rows, pipeline.designs, problem.t[seen], problem.y[seen], arms=problem.arms)
    crude = crude.having(
        event=data.event,
        entry=data.entry,
        person=data.person,
        prescribed=data.prescribed,
        free=data.free,
        staying=data.staying,
        points=data.points,
    )
    analysis = replace(solved.analysis, variance="auto", draws=None, target="population")
    return solve(analysis, pipeline, crude).without_influence()
