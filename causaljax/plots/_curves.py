"""Figures of estimates along an axis."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from causaljax.plots._style import (
    DARK,
    LIGHT,
    MID,
    REFERENCE,
    legend_above,
    plain,
    series_styles,
    single,
)

_LINE = 13  # in points


def survival(
    curves: Mapping[Any, "pd.Series[float]"],
    bands: Sequence[pd.DataFrame],
    at_risk: Callable[[Any], Any] | None,
    time: object,
    label: str,
    in_steps: bool,
    ax: Axes | None,
    heading: str = "At risk",
    until: float | None = None,
    legend: str | None = None,
) -> Axes:
    """Draw survival curves. A band is drawn in steps if it is known at all of its curve's times."""
    ax = single(ax, 7, 4 if at_risk is None else 4.4 + 0.2 * len(bands))
    styles = [style for style, _ in zip(series_styles(), bands, strict=False)]
    for (name, curve), band, style in zip(curves.items(), bands, styles, strict=True):
        step: Any = "post" if in_steps and len(band) == curve.count() else None
        ax.fill_between(
            band.time, band.ci_low, band.ci_high, step=step, color=style["color"], alpha=0.15, lw=0
        )
        style |= {"marker": "", "label": plain(name, 30)}
        ax.plot(curve.index, curve, drawstyle="steps-post" if in_steps else "default", **style)
    times = np.concatenate([curve.index for _, curve in curves.items()])
    start, end = times.min(), times.max() if until is None else until
    ax.set(xlim=(start, end if end > start else start + 1), xlabel=plain(time, 60))
    low, high = ax.get_ylim()
    ax.set(ylim=(max(low, 0), min(high, 1 + 0.01 * (high - low))), ylabel=plain(label, 40))
    if np.all(times % 1 == 0):
        ax.locator_params(axis="x", integer=True)
    ticks = np.array([tick for tick in ax.get_xticks() if start <= tick <= end])
    ax.set_xticks(ticks)
    legend_above(ax, min(len(bands), 4), legend)
    if at_risk is None:
        return ax

    def write(text: str, across: float, line: int, shift: float = 0, **options: Any) -> None:
        place = (shift, -42 - _LINE * line)
        ax.annotate(
            text,
            (across, 0),
            place,
            ("data", "axes fraction"),
            "offset points",
            fontsize=9,
            **options,
        )

    counts = at_risk(ticks)
    indent = -8 - 3 * len(f"{counts.max():,}")
    write(heading, start, 0, indent, ha="right", weight="bold")
    for k, (name, style) in enumerate(zip(curves, styles, strict=True)):
        write(
            _short(name),
            start,
            k + 1,
            indent,
            ha="right",
            color=style["color"],
        )
        for tick, count in zip(ticks, counts[:, k], strict=True):
            write(f"{count:,}", tick, k + 1, ha="center")
    return ax


def incremental(
    table: pd.DataFrame, critical: float, title: str, level: float, ax: Axes | None
) -> Axes:
    ax, odds, reach = single(ax), table.index, critical * table.se
    band = f"{100 * level:g}% band for the curve"
    ax.fill_between(
        odds, table.estimate - reach, table.estimate + reach, color=LIGHT, lw=0, label=band
    )
    ax.plot(odds, table.estimate, color=DARK, label="Estimate")
    ax.plot(odds, table[["ci_low", "ci_high"]], ":", color=DARK, lw=1, label=["Pointwise", None])
    if odds.min() <= 1 <= odds.max():
        ax.axvline(1, **REFERENCE)
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.set(xlabel="Multiplier of the odds (1 is as observed)", ylabel=plain(title, 45))
    legend_above(ax, 3)
    return ax


def sensitivity(
    table: pd.DataFrame,
    tips: float,
    covariates: "pd.Series[float]",
    title: str,
    level: float,
    ax: Axes | None,
) -> Axes:
    """Draw the bounds against gamma, and mark as many of the strongest covariates as fit."""
    ax, table = single(ax, height=4.5), table.replace([np.inf, -np.inf], np.nan)
    ax.fill_between(
        table.gamma,
        table.ci_low,
        table.ci_high,
        color=LIGHT,
        lw=0,
        label=f"{100 * level:g}% interval",
    )
    ax.fill_between(table.gamma, table.lower, table.upper, color=DARK, lw=0, label="Bounds")
    ax.axhline(0, **REFERENCE).set_color(MID)
    first, last = table.gamma.min(), table.gamma.max()
    if first <= tips <= last:
        ax.plot(tips, 0, "o", color="black", label=f"Reaches zero at {tips:.3g}", clip_on=False)
    marks: dict[float, str] = {}
    for name, gamma in covariates[covariates.between(first, last)].items():
        if all(abs(gamma - other) > (last - first) / 25 for other in marks):
            marks[gamma] = _short(name)
    if (beyond := covariates.index[covariates > last]).size:
        more = f" and {len(beyond) - 3} more" if len(beyond) > 3 else ""
        title_note = f"Further right: {', '.join(map(_short, beyond[:3]))}{more}"
        ax.annotate(title_note, (0.01, 0.99), xycoords="axes fraction", va="top", fontsize=9)
    top = ax.secondary_xaxis("top")
    top.set_xticks(
        list(marks),
        list(marks.values()),
        rotation=40,
        ha="left",
        rotation_mode="anchor",
        fontsize=9,
    )
    top.set_xlabel("Leaving out a measured covariate" if len(covariates) else "", fontsize=9)
    ax.set(
        xlabel="Γ, the most that a hidden confounder multiplies the odds by",
        ylabel=plain(title, 45),
    )
    ax.margins(x=0)
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.16), ncols=3, frameon=False, fontsize=9)
    return ax


def _short(name: object) -> str:
    return plain(text if len(text := str(name)) <= 28 else f"{text[:14]}…{text[-13:]}")
