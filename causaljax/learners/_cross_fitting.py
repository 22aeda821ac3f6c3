"""Predicting each fold from the others by several learners, and combining their predictions."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from causaljax.core._certainty import bounded, has_run_off
from causaljax.core._families import FAMILIES, LOGIT, Family
from causaljax.core._inputs import arms_status, copies_of
from causaljax.core._status import Status, first_failure, nan_unless_ok, require
from causaljax.learners._stacking import integrate


class LearningTask(NamedTuple):
    """A response to learn. An outcome has the treatment `t` beside it, and a score has none."""

    response: Array
    weights: Array
    t: Array | None = None

    def without(self, share: Array) -> "LearningTask":
        return self._replace(weights=self.weights * (1 - share))

    def own(self, by_arm: Array) -> Array:
        """From predictions of shape (..., arms, n), each row's in the arm that it is in."""
        first, last = by_arm[..., 0, :], by_arm[..., -1, :]
        return (
            first
            if self.t is None
            else jnp.where(jnp.broadcast_to(self.t, last.shape), last, first)
        )

    def unit(self, family: Family) -> "Unit":
        """What makes the response of order one."""
        centred = self.response - self.response[jnp.argmax(self.weights)]
        mean = jnp.average(centred, weights=self.weights)
        sd = jnp.sqrt(jnp.average((centred - mean) ** 2, weights=self.weights))
        mean = jnp.average(self.response, weights=self.weights)
        if family.link is None:
            return Unit(mean, jnp.where(sd > 0, sd, 1))
        return Unit(0 * mean, jnp.where(mean > 0, family.unit(mean), 1))


class Unit(NamedTuple):
    centre: Array
    size: Array

    def standardise(self, response: Array) -> Array:
        return (response - self.centre) / self.size

    def restore(self, natural: Array, family: Family) -> Array:
        return natural + jnp.log(self.size) if family.link else self.centre + self.size * natural


class FoldLearner(Protocol):
    """Ways to predict a response of one family, one for each of `names`, on the link's scale."""

    @property
    def names(self) -> tuple[str, ...]: ...

    def prepare(self, x: Any, task: LearningTask) -> Any:
        """What the folds share."""

    def fit(self, prepared: Any, x: Any, task: LearningTask, share: Array) -> Any:
        """On the rows outside one fold."""

    def out_of_fold(self, prepared: Any, x: Any, fits: Any, shares: Array) -> tuple[Array, Array]:
        """From the folds' stacked fits: predictions as (names, arms, n), and a status a name."""

    def predict(self, prepared: Any, x: Any, fits: Any) -> Array:
        """The folds' mean prediction of new rows."""


def own_folds(naturals: Array, statuses: Array, shares: Array) -> tuple[Array, Array]:
    """Do `out_of_fold` for one learner, from each fold's status and predictions of all the rows."""
    shares = shares[:, None]
    return jnp.where(shares > 0, shares * naturals, 0).sum(axis=0)[None], statuses.max()[None]


class FoldRunner:
    """Runs the steps of cross-fitting: here, as parts of the program that is being traced."""

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return function(*arguments)

    def call_long(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call a step that runs long enough to be worth optimising, however small the data."""
        return function(*arguments)

    def each_response(self, steps: Sequence[Callable[[], "Combined"]]) -> list["Combined"]:
        """Take the steps that each cross-fit one response, and need nothing of one another."""
        return [step() for step in steps]

    def each_split(self, function: Callable[[Array], Any], keys: Array) -> Any:
        """Call a function of the folds' key for each repeat of cross-fitting, and stack those."""
        return lax.map(function, keys)

    def each_fold(self, function: Callable[..., Any], *arguments: Any, shares: Array) -> Any:
        return lax.map(partial(function, *arguments), shares)


class Combined(NamedTuple):
    """`natural` is (arms, n). `shares`, `losses` and `statuses` have an entry for each learner.

    `contradicted` counts the rows whose response a learner had ruled out. `folds` has each row's.
    `spans` and `fits` are what new rows need.
    """

    natural: Array
    status: Array
    shares: Array
    losses: Array
    statuses: Array
    contradicted: Array
    folds: Array
    spans: Array
    fits: Any = None


def cross_fit(
    learners: Sequence[tuple[FoldLearner, Any]],
    task: LearningTask,
    family: str,
    shares: Array,
    run: FoldRunner,
) -> Combined:
    """Each learner comes with its own x."""
    fits, predictions = [], []
    for learner, x in learners:
        prepared = run.call(learner.prepare, x, task)
        stacked = run.each_fold(learner.fit, prepared, x, task, shares=shares)
        predictions.append(run.call(learner.out_of_fold, prepared, x, stacked, shares))
        fits.append((prepared, stacked))
    return run.call(_Combine(family), predictions, task, shares)._replace(fits=fits)


@dataclass(frozen=True)
class _Combine:
    """The integrated method on the simplex. A record, so that equal ones share a program."""

    family: str

    def __call__(
        self, predictions: list[tuple[Array, Array]], task: LearningTask, shares: Array
    ) -> Combined:
        family, (response, weights, t) = FAMILIES[self.family], task
        given, statuses = map(jnp.concatenate, zip(*predictions, strict=True))
        ran_off = has_run_off(given) if family is LOGIT else jnp.isinf(given)
        naturals = jax.vmap(bounded, (0, 0, None))(given, ran_off, weights[None])
        own = task.own(naturals)
        losses = jax.vmap(lambda row: jnp.average(family.loss(row, response), weights=weights))(own)
        statuses = first_failure(statuses, require(jnp.isfinite(losses), Status.NOT_FINITE))
        gamma, status = _stack(own, task, family)
        outside = jax.vmap(lambda share: task.without(share).weights)(shares)
        status = first_failure(
            *jax.vmap(arms_status, (None, 0))(response if t is None else t, outside),
            require(jnp.all((weights == 0) | family.allows(response)), Status.INVALID_INPUT),
            *statuses,
            status,
        )
        natural = jnp.tensordot(gamma, naturals, 1)
        if t is not None:
            natural = jnp.stack([_if_constant(natural[arm], task, arm, family) for arm in (0, 1)])
        wrong = task.own(ran_off) & ((task.own(given) > 0) != (response > 0)[None])
        return Combined(
            natural=nan_unless_ok(natural, status),
            status=status,
            shares=gamma,
            losses=losses,
            statuses=statuses,
            contradicted=jnp.sum(wrong.any(axis=0) & (weights > 0)),
            folds=shares.argmax(axis=0),
            spans=jnp.stack([own.min(axis=1), own.max(axis=1)], axis=1),
        )


def _stack(own: Array, task: LearningTask, family: Family) -> tuple[Array, Array]:
    if len(own) == 1:
        return jnp.ones(1, own.dtype), jnp.zeros((), jnp.int32)
    response, unit = task.response, task.unit(family)
    if family.link is None:  # on the simplex the errors serve as well, and are not near collinear
        own, response = (own - response[None]) / unit.size, jnp.zeros_like(response)
    else:
        own, response = own - jnp.log(unit.size), unit.standardise(response)
    return integrate(own, response, task.weights, family, "simplex")[1:]


def _if_constant(natural: Array, task: LearningTask, arm: int, family: Family) -> Array:
    """An outcome that never varies in an arm, such as one with no events, is predicted exactly."""
    value = task.response[jnp.argmax((task.t == arm) & (task.weights > 0))]
    return jnp.where(is_constant(task, arm), family.link(value) if family.link else value, natural)


def is_constant(task: LearningTask, arm: int) -> Array:
    inside = (task.t == arm) & (task.weights > 0)
    return jnp.all(~inside | (task.response == task.response[jnp.argmax(inside)]))


def stacked_with(
    earlier: Combined, natural: Array, task: LearningTask, family: str, shares: Array
) -> Combined:
    """Combine some learners' joint prediction with that of one more, which is listed last."""
    both = jnp.stack([earlier.natural, natural]), jnp.stack([earlier.status, 0 * earlier.status])
    pair = _Combine(family)([both], task, shares)
    return pair._replace(
        status=first_failure(earlier.status, pair.status),
        shares=jnp.append(earlier.shares * pair.shares[0], pair.shares[1]),
        losses=jnp.append(earlier.losses, pair.losses[1]),
        statuses=jnp.append(earlier.statuses, pair.statuses[1]),
    )


def effective_weights(weights: Array, frequency: Array | None) -> Array:
    """Rescale the weights so that they sum to their effective sample size."""
    copies = copies_of(frequency, len(weights))
    return weights * (weights.sum() / jnp.sum(weights**2 / copies))
