"""How a fit ended. Compiled code cannot raise, so failure travels as an integer."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


class Status(enum.IntEnum):
    """How a fit or a replicate ended. It is 0 for success, and otherwise says why it failed."""

    # Study folders store these numbers, so none may be reused.
    OK = 0
    NOT_CONVERGED = 1
    SEPARATION = 2
    UNREACHABLE_BALANCE = 3
    SINGULAR = 4
    NOT_FINITE = 5
    EMPTY_ARM = 6
    INVALID_INPUT = 7
    OUTCOME_SEPARATION = 8
    OUTCOME_UNIDENTIFIED = 9
    UNDEFINED_SCALE = 10
    EMPTY_SUBCLASS = 11
    NO_VARIANCE = 12
    NO_EVENTS = 13
    BEYOND_FOLLOW_UP = 14
    RAISED = 15
    DROPOUT_WEIGHTS = 16
    NO_MATCHES = 17
    CRASHED = 18

    @property
    def message(self) -> str:
        """The cause, in words."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "the equations hold",
    Status.NOT_CONVERGED: "the solver stopped before the equations held",
    Status.SEPARATION: "the covariates separate the arms, so too many rows have no counterparts",
    Status.UNREACHABLE_BALANCE: "no weights from this model can balance the arms",
    Status.SINGULAR: "the equations do not determine the parameters",
    Status.NOT_FINITE: "an input, a weight or the result is NaN or infinite",
    Status.EMPTY_ARM: "an arm has no row with a positive weight",
    Status.INVALID_INPUT: "a treatment, outcome, exposure, weight or option is out of its range",
    Status.OUTCOME_SEPARATION: "the outcome model's terms predict an arm's outcomes perfectly",
    Status.OUTCOME_UNIDENTIFIED: "an arm's data cannot predict enough of the target's outcomes",
    Status.UNDEFINED_SCALE: "a mean lies outside the range that the scale allows",
    Status.EMPTY_SUBCLASS: "a subclass lacks one of the arms",
    Status.NO_VARIANCE: "the standard error could not be computed",
    Status.NO_EVENTS: "an arm has no events",
    Status.BEYOND_FOLLOW_UP: "a time lies beyond an arm's follow-up",
    Status.RAISED: "uncompiled code raised an exception",
    Status.DROPOUT_WEIGHTS: "the dropout model gives a row next to no chance of staying",
    Status.NO_MATCHES: "no row has a match within the caliper and its exact group",
    Status.CRASHED: "uncompiled code ended the process that ran it",
}


class Solution(NamedTuple):
    params: Array
    status: Array


def require(condition: ArrayLike, otherwise: Status | Array) -> Array:
    code = int(otherwise) if isinstance(otherwise, Status) else otherwise
    return jnp.where(condition, 0, code).astype(jnp.int32)


def first_failure(*statuses: Array) -> Array:
    result = statuses[-1]
    for status in reversed(statuses[:-1]):
        result = jnp.where(status != 0, status, result)
    return result


def relabel(status: Array, old: Status, new: Status) -> Array:
    return jnp.where(status == int(old), int(new), status).astype(jnp.int32)


def nan_unless_ok(values: Array, status: Array) -> Array:
    """Spoil a failed result and its derivatives, so that ignoring the status cannot mislead."""
    return values * jnp.where(status == 0, 1, jnp.nan).astype(values.dtype)
