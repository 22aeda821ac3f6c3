"""The forest plot."""

import math

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from causaljax.plots._style import DARK, REFERENCE, named_rows, plain

_MOST_TICKS = 7


def forest(
    table: pd.DataFrame, label: str, ax: Axes | None, zero: bool = True, ratios: bool = False
) -> Axes:
    """Draw each row's `estimate`, `ci_low` and `ci_high`, with any `text` on its right.

    `ratios` get a log axis. With `zero`, a line marks no effect. A row that `is_heading` is bold.
    """
    texts = list(table.get("text", []))
    ax = named_rows(ax, table.index, wider=0.07 * max(map(len, texts), default=0) - 0.8)
    rows, null = np.arange(len(table)), float(ratios)
    values = table[["estimate", "ci_low", "ci_high"]].to_numpy(float)
    left, right = _span(np.append(values, null) if zero else values, ratios)
    if ratios:
        ax.set_xscale("log")
        ticks = _ratio_ticks(left, right)
        ax.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
        ax.minorticks_off()
    ax.set_xlim(left, right)
    ax.hlines(rows, *np.clip(values[:, 1:], left, right).T, color=DARK)
    ax.plot(values[:, 0], rows, "s", color=DARK)
    if zero:
        ax.axvline(null, **REFERENCE)
    if (is_open := values[:, 2] > right).any():
        ax.plot(np.full(is_open.sum(), right), rows[is_open], ">", color=DARK, clip_on=False)
    for name, is_heading in zip(ax.get_yticklabels(), table.get("is_heading", []), strict=False):
        name.set_fontweight("bold" if is_heading else "normal")
    side = ax.secondary_yaxis("right")
    side.set_yticks(rows[: len(texts)], texts, fontsize=9)
    side.tick_params(length=0, pad=8)
    side.spines["right"].set_visible(False)
    ax.tick_params(axis="y", length=0)
    ax.set_xlabel(plain(label, 55))
    return ax


def _span(values: np.ndarray, ratios: bool) -> tuple[float, float]:
    """Return limits for the axis that hold all the finite values, with a margin."""
    with np.errstate(divide="ignore"):
        places = np.log(values) if ratios else values
    places = places[np.isfinite(places)]
    low, high = (places.min(), places.max()) if len(places) else (0, 1)
    margin = 0.06 * (high - low) or 0.5
    low, high = low - margin, high + margin
    return (math.exp(max(low, -700)), math.exp(min(high, 700))) if ratios else (low, high)


def _ratio_ticks(left: float, right: float) -> list[float]:
    """Choose round ratios that lie about evenly on a log axis."""
    if right / left < 3:
        even = MaxNLocator(_MOST_TICKS - 1, steps=[1, 2, 2.5, 5, 10]).tick_values(left, right)
        return [round(tick, 12) for tick in even if left <= tick <= right]
    powers = range(math.floor(math.log10(left)), math.ceil(math.log10(right)) + 1)
    for steps in ((1, 1.5, 2, 3, 5, 7), (1, 2, 5), (1, 3), (1,)):
        ticks = [s * 10.0**p for p in powers for s in steps if left <= s * 10.0**p <= right]
        if len(ticks) <= _MOST_TICKS:
            return ticks
    every = math.ceil(len(ticks) / _MOST_TICKS)
    return [tick for tick in ticks if round(math.log10(tick)) % every == 0]
