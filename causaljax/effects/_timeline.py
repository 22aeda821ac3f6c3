"""Rows in order of time, which is where every survival estimate starts."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from causaljax.core._inputs import as_float
from causaljax.core._linalg import running_sum, take
from causaljax.core._status import Status, require

CAUSE, COMPETING = 1, 2  # the codes of events; a censored row has 0
REACH = 1 + 2**-23  # a time that is asked for reaches those that float32 has rounded above it
_TIED_BITS = 30  # times that agree in so many binary digits differ only by rounding


class Timeline(NamedTuple):
    """Rows in order of time, with events before the rows that are censored at the same time."""

    order: Array
    time: Array
    tied: Array  # the times again, rounded so that they can be compared
    event: Array
    first: Array  # the position of the first row with the same time
    status: Array

    def sort(self, values: Array) -> Array:
        return take(values, self.order)

    def unsort(self, values: Array) -> Array:
        """Put values whose last axis is in order of time back in the order of the rows."""
        return jnp.zeros_like(values).at[..., self.order].set(values, unique_indices=True)

    def by_tie(self, values: Array) -> Array:
        """Sum the last axis within each tie. The sum stands at the tie's first row."""
        return jnp.zeros_like(values).at[..., self.first].add(values, indices_are_sorted=True)

    def earlier(self, values: Array) -> Array:
        """For each row, the sum of the last axis over the rows with an earlier time."""
        return so_far(values)[..., self.first]

    def rows_by(self, times: Array) -> Array:
        """How many rows have a time of at most each of these."""
        return jnp.searchsorted(self.tied, lax.stop_gradient(times) * REACH, side="right")

    def read(self, steps: Array, times: Array) -> tuple[Array, Array]:
        """The values at `times` of (arms, n + 1) step curves, and the areas under them."""
        knots, place = jnp.pad(self.time, (1, 0)), self.rows_by(times)
        area = so_far(steps[:, :-1] * jnp.diff(knots)[None])
        return steps[:, place], area[:, place] + steps[:, place] * (times - knots[place])[None]


def code_events(event: Array, cause: ArrayLike | None) -> tuple[Array, Array]:
    """Return each row's code, and whether its event is valid.

    With a `cause`, any other whole number above zero competes. Without one, only 0 and 1 are valid.
    """
    wanted = jnp.asarray(1 if cause is None else cause)
    is_valid = (event >= 0) & (event % 1 == 0) & ((event <= 1) | (cause is not None))
    is_valid &= (wanted >= 1) & (wanted % 1 == 0)
    coded = jnp.where(event == wanted, CAUSE, COMPETING)
    return jnp.where(event > 0, coded, 0), is_valid


def timeline_of(time: Array, event: ArrayLike, weights: Array, cause: ArrayLike | None) -> Timeline:
    """Check and sort the rows."""
    event, valid = code_events(lax.stop_gradient(as_float(event, "event", 1, time)), cause)
    valid &= (time >= 0) & jnp.isfinite(time)
    time, event = jnp.where(valid, time, 0), jnp.where(valid, event, 0)
    order = jnp.lexsort((event == 0, rounded(time)))
    time = take(time, order)
    status = require(jnp.all(valid | (weights == 0)), Status.INVALID_INPUT)
    first = first_of_run(jnp.diff(rounded(time), prepend=-1) > 0)
    return Timeline(order, time, rounded(time), take(event, order), first, status)


def first_of_run(begins: Array) -> Array:
    return lax.cummax(jnp.where(begins, jnp.arange(len(begins)), 0))


def so_far(values: Array) -> Array:
    """Running sums along the last axis, which begin with a zero."""
    return jnp.pad(running_sum(values), [(0, 0)] * (values.ndim - 1) + [(1, 0)])


def from_here_on(values: Array) -> Array:
    return running_sum(values, reverse=True)


def rounded(time: Array) -> Array:
    kind = jnp.finfo(time.dtype)
    return lax.reduce_precision(lax.stop_gradient(time), kind.nexp, min(kind.nmant, _TIED_BITS))
