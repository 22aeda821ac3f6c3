"""Signs that the layout of follow-up, or a strategy, does not fit a per-protocol analysis."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from scipy.special import rel_entr

from causaljax.frames._columns import Floats, Mask
from causaljax.frames._levels import Coded
from causaljax.frames._people import Periods
from causaljax.frames._strategies import Protocol

_SURELY_SOME = 5  # expected changes of treatment, where none at all is seen
_SURELY_BY_DESIGN = 10  # rows that all end, or all go on, and so not by chance
_FALSE_ALARMS = 1e-3  # at most, for each strategy, if the treatment model is right
_FEWEST_COPIED = 3  # excused rows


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
    periods: Periods, arms: Coded, may_go_on: Mask, protocols: Sequence[Protocol]
) -> str | None:
    """Warn if rows were removed at or before a change of treatment, which looks like dropout."""
    is_later, ends = periods.number > 1, may_go_on & periods.is_last
    previous = np.roll(arms.values, 1)
    changes = is_later & (arms.values != previous)
    deviates = np.logical_or.reduce([each.reached & ~each.follows for each in protocols])
    if not (changes | (deviates & is_later)).any() and ends.sum() >= _SURELY_BY_DESIGN:
        return (
            "Nobody changes treatment after the first period. If each person's rows were ended "
            "before they deviated, then deviations are taken for dropout, and the risks are wrong. "
            "Keep the row of the first deviation, with its covariates, and 0 as its event."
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
    seen, expected, rows = np.hstack(
        [[np.bincount(g, v) for v in (~agrees[bound], 1 - chance[bound], None)] for g in groups]
    )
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
    prescribed, period = protocol.prescribed[among], periods.number[among].astype(int)
    yield from (np.zeros_like(period), prescribed, period)
    yield from (level[among] for level in levels)


@np.errstate(divide="ignore", invalid="ignore")
def _is_too_few(
    seen: Any, expected: Any, rows: Any, chance: float = _FALSE_ALARMS, share: float = 0.5
) -> Any:
    """Whether a count is under a share of its mean, and by Hoeffding's bound not by chance."""
    surprise = rel_entr(seen, expected) + rel_entr(rows - seen, np.maximum(rows - expected, 0))
    return (seen < share * expected) & (surprise > -np.log(chance))
