"""Figures of estimates along an axis."""

import textwrap
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from causaljax.plots._style import legend_above, plain, series_styles, single

_LINE = 13  # in points


def survival(
    curves: pd.DataFrame,
    bands: Sequence[pd.DataFrame],
    at_risk: Callable[[Any], Any],
    time: object,
    label: str,
    ax: Axes | None,
) -> Axes:
    """A band is a step function if it has every one of the curves' times."""
    ax = single(ax, 7, 4.4 + 0.2 * len(bands))
    styles = [style for style, _ in zip(series_styles(), bands, strict=False)]
    for (name, curve), band, style in zip(curves.items(), bands, styles, strict=True):
        step: Any = "post" if len(band) == curve.count() else None
        ax.fill_between(
            band.time, band.ci_low, band.ci_high, step=step, color=style["color"], alpha=0.15, lw=0
        )
        style |= {"marker": "", "label": plain(name, 30)}
        ax.step(curves.index, curve, where="post", **style)
    ax.set(xlim=(0, curves.index.max() or 1), xlabel=plain(time, 60), ylabel=label)
    ax.set_ylim(max(ax.get_ylim()[0], 0), 1 + 0.01 * np.ptp(ax.get_ylim()))
    ticks = np.array([tick for tick in ax.get_xticks() if 0 <= tick <= curves.index.max()])
    ax.set_xticks(ticks)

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
    write("At risk", 0, 0, indent, ha="right", weight="bold")
    for k, (name, style) in enumerate(zip(curves, styles, strict=True)):
        write(
            plain(textwrap.shorten(str(name), 28, placeholder="…")),
            0,
            k + 1,
            indent,
            ha="right",
            color=style["color"],
        )
        for tick, count in zip(ticks, counts[:, k], strict=True):
            write(f"{count:,}", tick, k + 1, ha="center")
    legend_above(ax, min(len(bands), 4))
    return ax
