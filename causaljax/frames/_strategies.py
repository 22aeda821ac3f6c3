"""What each strategy asks of each row of a table with one row a person and period."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from causaljax._errors import DataError, listing
from causaljax.frames._columns import Floats, Mask, check_names, tidy_levels, unusable
from causaljax.frames._levels import Coded, find_level
from causaljax.frames._people import Periods, refuse_people
from causaljax.frames._roles import as_answers, fold, spellings
from causaljax.frames._row_rules import UNKNOWN, under_strategy
from causaljax.frames._rows import Rows
from causaljax.pipeline._strategy import Strategy

Codes = NDArray[np.int8]  # small, since each strategy has one for every row


class Protocol(NamedTuple):
    """One strategy in the data. Each array has an entry for every row."""

    label: Hashable
    strategy: Strategy
    is_dynamic: bool  # whether a column holds what it prescribes
    prescribed: Codes
    excused: Mask | None
    free: Mask
    reached: Mask  # the person has kept to the strategy in all earlier periods
    follows: Mask  # and in this one too


def protocol_of(
    rows: Rows, periods: Periods, arms: Coded, label: Hashable, strategy: Strategy
) -> Protocol:
    """Apply a strategy. What it reads may be missing once the person has deviated from it."""
    rule = strategy.treatment
    is_dynamic = isinstance(rule, str) and rule in rows.source.columns
    prescribed = None if rule is None else _prescribed(rows, arms, label, rule, is_dynamic)
    excused = None if strategy.excused is None else _excused(rows, strategy.excused)
    prescribed, free, deviation = under_strategy(
        arms.values, prescribed, strategy.grace, excused, periods.person, periods.number
    )
    lacking, cure = "prescribes nothing", ""
    if excused is not None:
        lacking += f", or has no value of {strategy.excused!r},"
        cure = " If a blank means that there is no excuse, fill it with 0."
    refuse_people(
        rows,
        rows.roles.person,
        (prescribed == UNKNOWN) & (periods.number == deviation),
        f"the strategy {label!r} {lacking} in a period that they reach under it.{cure}",
    )
    if not (follows := periods.number < deviation).any():
        raise DataError(
            f"Nobody follows the strategy {label!r}, even in the first period. If people start "
            "later, allow a grace period with cj.Strategy."
        )
    return Protocol(
        label=label,
        strategy=strategy,
        is_dynamic=is_dynamic,
        prescribed=prescribed.clip(0).astype(np.int8),
        excused=None if excused is None else excused == 1,
        free=free,
        reached=periods.number <= deviation,
        follows=follows,
    )


def _prescribed(rows: Rows, arms: Coded, label: Hashable, rule: Any, is_column: bool) -> Codes:
    if not is_column:
        noun = f"treatment or column, for the strategy {label!r}, called"
        return np.full(len(rows), _arm(rule, arms, noun), np.int8)
    if fold(rule) in map(fold, arms.levels):
        raise DataError(f"{rule!r} is both a treatment and a column. Rename the column.")
    codes, levels, _ = spellings(rows.raw(rule))
    noun = f"treatment, for the strategy {label!r}, called"
    return np.array([*(_arm(level, arms, noun) for level in levels), UNKNOWN], np.int8)[codes]


def _arm(level: Any, arms: Coded, noun: str) -> int:
    """Find a treatment among the arms. 1, "yes" and True all name the same one."""
    own, known = (as_answers(pd.Series(v, dtype=object)) for v in ([level], arms.levels))
    if own is not None and known is not None:
        return known.tolist().index(own[0])
    return find_level(level, arms.levels, noun)


def _excused(rows: Rows, name: Hashable) -> Floats:
    check_names(rows.source, [name])
    if name == rows.roles.event:
        raise DataError(f"The event {name!r} comes after the treatment, so it cannot excuse it.")
    column, excused = rows.raw(name), np.full(len(rows), np.nan)
    if (is_known := ~unusable(column)).any():
        if (answers := as_answers(column[is_known])) is None:
            raise DataError(
                f"excused={name!r} must be 1 or True where a deviation is allowed, and otherwise "
                f"0 or False. It holds {listing(tidy_levels(list(column[is_known].unique())), 5)}."
            )
        excused[is_known] = answers
    return excused
