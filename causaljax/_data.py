"""One data set as arrays, which is all that the models and estimators see of it."""

import enum
from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jax import Array

from causaljax.core._certainty import TOLERATED
from causaljax.effects._minimax import MinimaxWeights
from causaljax.inference._sampling import Sampling

Matrices = Mapping[str, Array]

_TOLERATED_IN_REFITS = 0.5


class Learned(NamedTuple):
    """The predictions of cross-fitting, on their links' scales. Every variance holds them fixed."""

    logit: Array | None
    predicted: tuple[Array, ...]  # (arms, n) for the outcome, and again for any exposure
    observed: Array | None  # the logit of having an outcome
    status: Array
    minimax: tuple[MinimaxWeights, ...] = ()  # for each summary of a `Minimax` analysis

    def rows(self, chosen: Any) -> "Learned":
        logit, predicted, observed = jax.tree.map(lambda values: values[..., chosen], self[:3])
        minimax = tuple(each._replace(balancing=each.balancing[:, chosen]) for each in self.minimax)
        return Learned(logit, predicted, observed, self.status, minimax)


class Staying(NamedTuple):
    """The responses of the models of dropout between periods, from `staying_responses`.

    Either is None if nobody is lost in that way.
    """

    is_seen: Array | None = None
    goes_on: Array | None = None


class Rebuilding(Protocol):
    """Builds again the matrices whose terms depend on how many times each row counts."""

    def for_counts(self, matrices: Matrices, counts: Array) -> Matrices: ...


@jax.tree_util.register_static
class WeightsOf(enum.Enum):
    """Whose row weights a run of the pipeline has. Compiled code takes it as a constant."""

    THE_DATA = enum.auto()
    A_REFIT = enum.auto()  # of the bootstrap or the jackknife


class Data(NamedTuple):
    """The arrays of one analysis. Each has an entry for every row, unless its comment differs."""

    matrices: Matrices  # the design matrices, by `Design.key`
    t: Array  # the arm, coded from 0; for a marginal model, a column for each treatment
    y: Array  # the outcome, which is a time if there is an `event`
    weights: Array
    sampling: Sampling = Sampling()  # clusters, strata and frequencies
    exposure: Array | None = None
    weights_of: WeightsOf = WeightsOf.THE_DATA
    target_weights: Array | None = None  # with target="sample", a copy that no variance moves
    learned: Learned | None = None
    observed: Array | None = None  # 1 where the outcome is not missing
    factor: Array | None = None  # the weights for missing outcomes, which the pipeline fills in
    present: Array | None = None  # with dropout between steps, 1 at each step that a row reaches
    event: Array | None = None  # 1 for an event of the cause in question, and 2 for any other
    entry: Array | None = None  # the time after which a row is at risk
    person: Array | None = None  # with one row a person and period; `y` counts periods from 1
    prescribed: Array | None = None  # with those rows, a column of treatments for each strategy
    free: Array | None = None  # and where each leaves the treatment free, if any does
    staying: Staying = Staying()
    dropout: Any = None  # the fitted model of dropout over time, which the pipeline fills in
    groundwork: Any = None  # what a summary over time found before, and need not find again
    points: Array | None = None  # the times, odds or gammas at which estimates are wanted
    quantiles: Any = None  # of the outcome, for sensitivity bounds, with the rows on the last axis
    ties: Array | None = None  # the random key that breaks ties in matching
    group: Array | None = None  # the subgroup, in a study
    standardised: Rebuilding | None = None  # in a study that will give some rows no weight

    @property
    def is_refit(self) -> bool:
        return self.weights_of is WeightsOf.A_REFIT

    @property
    def tolerated(self) -> float:
        """The largest share of the target population that may lack counterparts.

        Whether few enough do is judged on the data, so a refit fails only if most of them do.
        """
        return _TOLERATED_IN_REFITS if self.is_refit else TOLERATED

    def for_target(self, target: str) -> "Data":
        """For target="sample", fix the target population, so that no variance includes it."""
        return self._replace(target_weights=self.weights) if target == "sample" else self

    def padded(self, rows: int, matrices: Matrices, units: int = 0) -> "Data":
        """Extend the data to `rows` with weightless copies of its first row.

        `matrices` are the design matrices, already padded to that length.
        """
        real = np.arange(rows) < len(self.t)
        source = np.arange(rows) * real

        def extended(values: Array | None) -> Array | None:
            return None if values is None else values[source]

        target_weights = extended(self.target_weights)
        return self._replace(
            matrices=matrices,
            t=self.t[source],
            y=self.y[source],
            weights=self.weights[source] * real,
            sampling=self.sampling.padded(max(rows, units)),
            exposure=extended(self.exposure),
            target_weights=None if target_weights is None else target_weights * real,
            learned=None if self.learned is None else self.learned.rows(source),
            observed=extended(self.observed),
            present=extended(self.present),
            event=extended(self.event),
            entry=extended(self.entry),
            person=extended(self.person),
            prescribed=extended(self.prescribed),
            free=extended(self.free),
            staying=Staying(*map(extended, self.staying)),
            quantiles=jax.tree.map(lambda values: values[..., source], self.quantiles),
            group=extended(self.group),
            standardised=jax.tree.map(extended, self.standardised),
        )
