"""Signs that the layout of follow-up, or a strategy, does not fit a per-protocol analysis."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from scipy.special import rel_entr

from causaljax.core._certainty import TOLERATED
from causaljax.frames._columns import Floats, Mask
from causaljax.frames._levels import Coded
from causaljax.frames._people import Periods
from causaljax.frames._strategies import Protocol

_SURELY_SOME = 5  # expected changes of treatment, where none at all is seen
_SURELY_BY_DESIGN = 10  # rows that all end, or all go on, and so not by chance
_FALSE_ALARMS = 1e-3  # at most, for each strategy, if the treatment model is right
_FEWEST_COPIED = 3  # excused rows
_FEWEST_DUE = 3  # people who must change their treatment


def on_lasting_treatment(
    periods: Periods, arms: Coded, scores: Floats, period: Hashable
) -> str | None:
    """Warn of a treatment that nobody ever leaves, where the model does not know that."""
    rows = np.flatnonzero(periods.number > 1)
    previous = arms.values[rows - 1]
    for arm, name in enumerate(arms.names):
        after = rows[previous == arm]
        if np.all(arms.values[after] == arm) and np.sum(1 - scores[arm, after]) > _SURELY_SOME:
            return (
                f"Nobody ever changes from {name}, but the treatment model gives them a chance to, "
                "so the weights are wrong. Its terms must mark those rows. They need the previous "
                "period's treatment and, if that is there already, an indicator of the first "
                f"period too, such as I({period} == {periods.origin + 1:g})."
            )
    return None


def on_rows_cut_short(
    periods: Periods, arms: Coded, scores: Floats, may_go_on: Mask, protocols: Sequence[Protocol]
) -> str | None:
    """Warn if rows were removed at or before a change of treatment, which looks like dropout."""
    is_later, ends = periods.number > 1, may_go_on & periods.is_last
    previous = np.roll(arms.values, 1)
    changes = is_later & (arms.values != previous)
    deviates = np.logical_or.reduce([each.reached & ~each.follows for each in protocols])
    is_constant = not (changes | (deviates & is_later)).any()
    if ends.sum() >= _SURELY_BY_DESIGN and (
        is_constant or _lacks_last_deviations(arms, scores, protocols, is_later)
    ):
        sign = "changes treatment" if is_constant else "deviates from all the strategies"
        return (
            f"Nobody {sign} after the first period. If each person's rows were ended before they "
            "deviated, then deviations are taken for dropout, and the risks are wrong. Keep the "
            "row of the deviation, with its covariates, and 0 as its event. If the rows are whole, "
            "check that the treatment model allows for the periods in which nobody changes."
        )
    for arm, name in enumerate(arms.names):
        leaving = changes & (previous == arm) & may_go_on
        if leaving.sum() < _SURELY_BY_DESIGN or not ends[leaving].all():
            continue
        for each in protocols:
            if (each.follows & leaving).any():
                return (
                    f"Everyone's rows end when they change from {name}, but that is no deviation "
                    f"from {each.label!r}, so its risk is wrong. Keep each person's rows until "
                    "they have deviated from every strategy."
                )
    return None


def _lacks_last_deviations(
    arms: Coded, scores: Floats, protocols: Sequence[Protocol], among: Mask
) -> bool:
    """Whether nobody leaves their last strategy, though the treatment model expects some to."""
    among = among & np.logical_or.reduce([each.reached for each in protocols])
    expected = 0.0
    for arm, chance in enumerate(scores):
        allows = [each.reached & (each.free | (each.prescribed == arm)) for each in protocols]
        would_leave = among & ~np.logical_or.reduce(allows)
        if np.any(would_leave & (arms.values == arm)):
            return False
        expected += chance[would_leave].sum()
    return bool(expected > _SURELY_SOME)


def on_nobody_changing(protocol: Protocol, periods: Periods, t: Floats) -> str | None:
    """Warn of a period in which many must change their treatment, and none of them does.

    A smooth model gives them a chance all the same, so the weights do not show that they are gone.
    """
    number = periods.number.astype(int)
    is_due = protocol.reached & ~protocol.free & (number > 1)
    is_due &= np.roll(t, 1) != protocol.prescribed
    due, kept = (np.bincount(number, rows) for rows in (is_due, is_due & protocol.follows))
    fewest = max(_FEWEST_DUE, TOLERATED * np.sum(number == 1))
    if not len(empty := np.flatnonzero((kept == 0) & (due >= fewest))):
        return None
    return (
        f"In period {periods.origin + empty[0]:g}, {protocol.label!r} requires "
        f"{due[empty[0]]:,.0f} people to change their treatment, and none of them does. Nobody "
        "stands for them, so its risks are wrong from then on. Use longer periods, or a strategy "
        "that asks for a change when some people made it."
    )


def on_late_signal(protocol: Protocol, periods: Periods) -> str | None:
    """Warn of a grace period that may have been meant to begin when a column's advice changes."""
    strategy, prescribed = protocol.strategy, protocol.prescribed
    changes = protocol.follows & (periods.number > 1) & (prescribed != np.roll(prescribed, 1))
    if not (strategy.grace and protocol.is_dynamic and changes.any()):
        return None
    return (
        f"The grace period of {protocol.label!r} counts from the first period, and not from when "
        f"{strategy.treatment!r} changes. For one that begins then, leave out grace, and mark its "
        "rows in a column that you give as excused."
    )


def on_capped_grace(
    protocol: Protocol, periods: Periods, own_score: Floats, eligible: Floats, capped: Floats
) -> str | None:
    """Warn if the cap cuts the weights that jump at the end of a grace period."""
    rows = (periods.number == protocol.strategy.grace + 1) & (capped > 0)
    if not (protocol.strategy.grace and rows.any()):
        return None
    whole = eligible[rows] / np.where(protocol.free[rows], 1, own_score[rows])
    cut = 1 - capped[rows].sum() / np.maximum(whole, capped[rows]).sum()
    if cut <= TOLERATED:
        return None
    return (
        f"At the end of the grace period of {protocol.label!r}, cap= removes {cut:.0%} of the "
        "weight. The few who start then must stand for all who had waited, so the cap biases the "
        "risk towards that of the early starters. Compare it with the risk under no cap."
    )


def on_leaving_at_deviations(stays: Mask, chance: Floats) -> str | None:
    """Take the rows in which people leave their last strategy, with their chances of staying."""
    if not _is_too_few(stays.sum(), chance.sum(), len(stays), _FALSE_ALARMS, share=0.9):
        return None
    return (
        f"Of {len(stays):,} people who deviate, {np.sum(~stays):,} have no later row, where the "
        f"model of dropout expects {np.sum(1 - chance):,.0f}. They distort the weights of the "
        "others. End everyone's rows at their deviation, or add to that model a term that marks it."
    )


def on_copied_treatment(
    protocol: Protocol, periods: Periods, t: Floats, scores: Floats, levels: Iterable[Mask]
) -> str | None:
    """Warn of a column that was filled in from the treatment. It hides or excuses deviations.

    A copy may cover only some rows, so each period, prescription and level of a term is looked at.
    """
    label, strategy = protocol.label, protocol.strategy
    if not protocol.is_dynamic and protocol.excused is None:
        return None
    agrees = t == protocol.prescribed
    chance = np.take_along_axis(scores, protocol.prescribed[None], axis=0)[0]
    bound = protocol.reached & ~protocol.free
    if protocol.excused is not None:
        excused = protocol.reached & protocol.excused
        only_deviations = not agrees[excused].any() and agrees[bound].all()
        is_copy = only_deviations and excused.sum() >= _FEWEST_COPIED
        if is_copy or _is_too_few(agrees[excused].sum(), chance[excused].sum(), excused.sum()):
            return (
                f"The rows that {strategy.excused!r} excuses are deviations more often than the "
                f"treatment model can explain, so the weights of {label!r} are wrong. That column "
                "must not copy the deviations. It must mark a reason that was known before the "
                "period's treatment, in those who kept to the strategy too, and be in that model."
            )
    groups = _groupings(protocol, periods, bound, levels)
    summed = 1.0 * ~agrees[bound], 1 - chance[bound], None
    seen, expected, rows = np.hstack([[np.bincount(g, v) for v in summed] for g in groups])
    if not _is_too_few(seen, expected, rows, _FALSE_ALARMS / max(len(rows), 1)).any():
        return None
    column = strategy.treatment if protocol.is_dynamic else strategy.excused
    return (
        f"Far fewer people deviate from {label!r} than the treatment model expects, so its weights "
        f"are wrong. If {column!r} copies the treatment in some rows, use cj.Strategy for a grace "
        "period, for excuses that were known beforehand, or for the natural course. Otherwise, add "
        "that column to the model's terms."
    )


def _groupings(
    protocol: Protocol, periods: Periods, among: Mask, levels: Iterable[Mask]
) -> Iterator[Any]:
    prescribed, period = protocol.prescribed[among].astype(int), periods.number[among].astype(int)
    yield from (np.zeros_like(period), prescribed, period)
    yield from (level[among].astype(int) for level in levels)


@np.errstate(divide="ignore", invalid="ignore")
def _is_too_few(
    seen: Any, expected: Any, rows: Any, chance: float = _FALSE_ALARMS, share: float = 0.5
) -> Any:
    """Whether a count is under a share of its mean, and by Hoeffding's bound not by chance."""
    surprise = rel_entr(seen, expected) + rel_entr(rows - seen, np.maximum(rows - expected, 0))
    return (seen < share * expected) & (surprise > -np.log(chance))
