"""The sums over rows and times that make the doubly robust curves.

Follow-up is cut into a few cells, and the rows are taken in blocks that each belong to one arm. So
no matrix of all the rows by the cells is ever held, even for a derivative. `aipw_survival`
has the formula, and defines Q, G and M.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from causaljax.core._linalg import running_sum
from causaljax.effects._risk_sets import RiskSets
from causaljax.effects._timeline import CAUSE, Timeline, from_here_on, so_far

_CELLS = 64  # into which the follow-up to a time is cut
_ROWS_AT_ONCE = 256


class _TargetRows(NamedTuple):
    """Blocks of all the rows, for each arm in turn. The blocks are on the first axis."""

    relative: Array  # the relative hazard of each cause, as (blocks, causes, rows)
    share: Array  # of the target population, less that of the weighted arm


class _ArmRows(NamedTuple):
    """Blocks of the rows that are in each arm."""

    relative: Array
    dropping: Array  # the relative hazard of censoring
    final: Array  # the weight for censoring that the row ends with, which is zero if it is censored
    time: Array
    share: Array  # of the weighted arm


class Blocks(NamedTuple):
    """The rows of a cohort, arranged for `augmented_means`."""

    target: _TargetRows
    own: _ArmRows
    arm: Array  # of each block of `own`
    position: Array  # of each of its rows, in order of time
    event: Array

    @classmethod
    def of(
        cls,
        sets: RiskSets,
        relative: Array,
        log_dropping: Array,
        censoring: Array,
        target: Array,
        weighted: Array,
    ) -> "Blocks":
        """The rows are in order of time, on the last axis.

        Args:
            sets: The arms' risk sets.
            relative: The relative hazards of the outcome, as (causes, arms, n).
            log_dropping: The log relative hazard of censoring.
            censoring: The jumps of each arm's baseline hazard of censoring.
            target: Each row's share of the target population, for each arm.
            weighted: Its share of each weighted arm.
        """
        line, inside = sets.line, sets.mass > 0
        arms, rows = inside.shape
        count = -(-rows // _ROWS_AT_ONCE)
        size = -(-rows // count)

        def in_turn(values: Array) -> Array:
            filled = jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, count * size - rows)])
            return filled.reshape(*values.shape[:-2], arms * count, size)

        # Each arm begins a new block, and a row of no weight is placed beyond the last.
        ends = jnp.cumsum(-(-inside.sum(axis=1) // size))
        blocks = count + arms - 1
        places = size * jnp.pad(ends[:-1], (1, 0))[:, None] + so_far(inside)[:, :-1]
        place = jnp.where(inside, places, blocks * size).min(axis=0)
        position = jnp.full(blocks * size, rows).at[place].set(jnp.arange(rows), mode="drop")
        position = position.reshape(blocks, size)

        def placed(values: Array) -> Array:
            return values.at[..., position].get(mode="fill", fill_value=0)

        def in_own_arm(values: Array) -> Array:
            return jnp.where(jnp.broadcast_to(inside, values.shape), values, 0).sum(axis=-2)

        dropping = jnp.exp(log_dropping)
        at_end = in_own_arm(line.earlier(censoring)) * dropping
        own = _ArmRows(
            relative=placed(in_own_arm(relative)).swapaxes(0, 1),
            dropping=placed(dropping),
            final=placed(jnp.exp(jnp.where(line.event > 0, at_end, -jnp.inf))),
            time=placed(line.time),
            share=placed(weighted.sum(axis=0)),
        )
        arm = jnp.minimum(jnp.sum(jnp.arange(blocks)[:, None] >= ends[None], axis=1), arms - 1)
        every = _TargetRows(in_turn(relative).swapaxes(0, 1), in_turn(target - weighted))
        return cls(every, own, arm, position, placed(line.event))


def augmented_means(
    blocks: Blocks, sets: RiskSets, jump: Array, censoring: Array, end: Array
) -> Array:
    """Return the arms' risks, survival and restricted means at the time `end`, as (3, arms).

    `jump` and `censoring` are the jumps of the baseline hazards, of each cause and of censoring.
    """
    ended, cells = _cells(sets.line, sets.mass, jump, censoring, end)
    arms = len(sets.mass)
    in_turn = np.repeat(np.arange(arms), len(blocks.target.share) // arms)

    def of_arms(arm: Any) -> _Cells:
        return jax.tree.map(lambda values: values[arm], cells)

    by_target = _by_block(_target_sums, (of_arms(in_turn), blocks.target), ())
    known = jnp.tile(ended, (len(blocks.arm), 1)), blocks.position, blocks.event
    by_own = _by_block(_own_sums, (of_arms(blocks.arm), blocks.own), known)
    totals = by_target.reshape(arms, -1, by_target.shape[1]).sum(axis=1).at[blocks.arm].add(by_own)
    any_event, rmst, *of_cause = totals.T
    return jnp.stack([of_cause[0] if of_cause else any_event, 1 - any_event, rmst])


class _Cells(NamedTuple):
    """Intervals of time, on the last axis, and one arm's baseline hazards within them."""

    start: Array
    stop: Array
    hazard: Array  # its rise, as (causes, cells)
    mean_hazard: Array  # the mean over time of its rise since `start`
    censoring: Array  # the cumulative hazard of censoring at `start`, and last at the end
    passed: Array  # the share of the cell's events that precede its typical censored row


def _cells(
    line: Timeline, mass: Array, jump: Array, censoring: Array, end: Array
) -> tuple[Array, _Cells]:
    """Return how many rows have ended by each cut, and every arm's cells on a first axis."""
    position, ended = jnp.arange(len(line.time)), line.rows_by(end)
    each = lax.stop_gradient(mass.sum(axis=0)) * (position < ended)
    is_time = line.by_tie(each) > 0
    through = running_sum(jnp.where(is_time.sum() <= _CELLS, is_time, each))
    # An irrational offset keeps the cuts from falling exactly between whole numbers of rows.
    cuts = jnp.searchsorted(through, through[-1] * (jnp.arange(_CELLS) + 0.5**0.5) / _CELLS)
    rows = jnp.minimum(jnp.searchsorted(line.tied, line.tied[cuts], side="right"), ended)
    rows, stop = jnp.append(rows, ended), jnp.append(jnp.minimum(line.time[cuts], end), end)
    start, cell = jnp.pad(stop[:-1], (1, 0)), jnp.searchsorted(rows, position, side="right")

    def by_cell(values: Array) -> Array:
        return jnp.zeros((*values.shape[:-1], len(rows)), values.dtype).at[..., cell].add(values)

    def ratio(above: Array, below: Array) -> Array:
        return above / jnp.where(below > 0, below, 1)

    events = mass * (line.event > 0)[None]
    in_cell = by_cell(events)
    since = running_sum(events) - (jnp.cumsum(in_cell, axis=1) - in_cell)[:, cell]
    left = ratio(stop[cell] - line.time, (stop - start)[cell])
    return jnp.pad(rows, (1, 0)), _Cells(
        start=jnp.broadcast_to(start, in_cell.shape),
        stop=jnp.broadcast_to(stop, in_cell.shape),
        hazard=by_cell(jump).swapaxes(0, 1),
        mean_hazard=by_cell(jump * left[None, None]).swapaxes(0, 1),
        censoring=so_far(by_cell(censoring)),
        passed=ratio(by_cell(censoring * since), by_cell(censoring) * in_cell),
    )


def _expected(cells: _Cells, relative: Array, cuts: int) -> list[Array]:
    """Q(s) at the first `cuts`, as (cuts, rows), for any event, the time lived, and the cause.

    The last is left out if no other cause competes.
    """
    before = so_far(cells.hazard)
    to_come = jnp.pad(from_here_on(cells.hazard), ((0, 0), (0, 1)))
    any_event = 1 - jnp.exp(-to_come[:, :cuts].T @ relative)
    # Q(s) is what survival goes on to give after s, over the survival at s.
    after = np.triu(np.ones((cuts, len(cells.start)), relative.dtype))
    largest = np.log(jnp.finfo(relative.dtype).max) / 2
    over_survival = jnp.exp(jnp.minimum(before[:, :cuts].T @ relative, largest))
    lived = jnp.exp(-(before[:, :-1] + cells.mean_hazard).T @ relative)
    times = jnp.append(cells.start, cells.stop[-1])[:cuts, None]
    time_lived = times + over_survival * ((after * (cells.stop - cells.start)[None]) @ lived)
    if len(relative) == 1:
        return [any_event, time_lived]
    survival, total = jnp.exp(-before.T @ relative), cells.hazard.T @ relative
    share = jnp.outer(cells.hazard[0], relative[0]) / jnp.where(total > 0, total, 1)
    of_cause = over_survival * (after @ ((survival[:-1] - survival[1:]) * share))
    return [any_event, time_lived, of_cause]


def _target_sums(block: tuple[_Cells, _TargetRows], _: tuple[()]) -> list[Array]:
    """The outcome model's part of each mean."""
    cells, rows = block
    return [each[0] @ rows.share for each in _expected(cells, rows.relative, cuts=1)]


def _own_sums(block: tuple[_Cells, _ArmRows], known: tuple[Array, Array, Array]) -> list[Array]:
    """The weighted outcomes' part of each mean, augmented for censoring.

    With W(s) a row's weight for censoring at s, which is zero once it has been censored and stays
    as it was after an event, dM(s)/G(s) is −dW(s).
    """
    (cells, rows), (ended, position, event) = block, known
    goes_on = position[None] >= ended[:, None]
    hazard = jnp.where(goes_on, jnp.outer(cells.censoring, rows.dropping), 0)
    weight = jnp.where(goes_on, jnp.exp(hazard), rows.final[None])
    change, passed = weight[:-1] - weight[1:], cells.passed[:, None]
    # Each cell's Q lies between those at its ends, so each end takes a part of the change.
    at_starts = jnp.pad(change * (1 - passed), ((0, 1), (0, 0)))
    mass = at_starts + jnp.pad(change * passed, ((1, 0), (0, 0)))
    has_ended = ~goes_on[-1]
    seen = [has_ended, jnp.minimum(rows.time, cells.stop[-1]), has_ended & (event == CAUSE)]
    expected = _expected(cells, rows.relative, cuts=len(ended))
    return [  # without competing events, `expected` ends before the cause's own risk
        ((mass * q).sum(axis=0) + y * weight[-1]) @ rows.share
        for q, y in zip(expected, seen, strict=False)
    ]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _by_block(sums: Callable[[Any, Any], list[Array]], moving: Any, known: Any) -> Array:
    """Apply `sums` to each block, and return (blocks, sums). `known` has no derivative."""
    return lax.map(lambda block: jnp.stack(sums(*block)), (moving, known))


@_by_block.defjvp
def _by_block_jvp(sums: Any, given: Any, tangents: Any) -> tuple[Array, Array]:
    """Differentiate each block at once, so that nothing of rows by cells is kept or repeated."""

    def of_block(block: tuple[Any, Any]) -> tuple[Array, list[Any]]:
        moving, known = block
        values, linear = jax.linearize(lambda at: sums(at, known), moving)
        gradients = [
            jax.linear_transpose(lambda change, k=k: linear(change)[k], moving)(
                jnp.ones_like(value)
            )
            for k, value in enumerate(values)
        ]
        return jnp.stack(values), jax.tree.map(lambda *each: jnp.stack(each), *gradients)

    values, slopes = lax.map(of_block, given)
    changes = [
        (slope * change[:, None]).sum(axis=tuple(range(2, slope.ndim)))
        for slope, change in zip(jax.tree.leaves(slopes), jax.tree.leaves(tangents[0]), strict=True)
    ]
    return values, sum(changes[1:], changes[0])
