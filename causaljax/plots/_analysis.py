"""Figures for one analysis."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter

from causaljax.plots._style import (
    DARK,
    LIGHT,
    MID,
    REFERENCE,
    legend_above,
    named_rows,
    plain,
    single,
)


def love(
    before: "pd.Series[float]", after: "pd.Series[float]", limit: float, label: str, ax: Axes | None
) -> Axes:
    order = np.argsort(-before.abs().to_numpy(), kind="stable")
    ax = named_rows(ax, before.index[order])
    rows, start, end = np.arange(len(order)), before.abs().iloc[order], after.abs().iloc[order]
    ax.hlines(rows, start, end, color="0.75", linewidth=1)
    ax.plot(
        start,
        rows,
        "o",
        color=MID,
        markerfacecolor="white",
        label="Before weighting",
        clip_on=False,
    )
    ax.plot(end, rows, "D", color=DARK, markersize=5, label="After weighting", clip_on=False)
    ax.axvline(limit, **REFERENCE)
    ax.set_xlim(left=0)
    ax.set_xlabel(label)
    legend_above(ax, 2)
    return ax


def overlap(
    score: Any, t: Any, before: Any, after: Any, arms: Sequence[str], ax: Axes | None
) -> Axes:
    ax = single(ax)
    edges = np.histogram_bin_edges(score, 30, (0, min(1, 1.05 * score.max())))
    for arm, sign, colour in ((1, 1, DARK), (0, -1, LIGHT)):
        raw, weighted = (
            sign * np.histogram(score[t == arm], edges, weights=w[t == arm])[0] / w[t == arm].sum()
            for w in (before, after)
        )
        ax.stairs(
            raw,
            edges,
            fill=True,
            color=colour,
            alpha=0.55 if arm else 1,
            label=plain(arms[arm], 30),
        )
        ax.stairs(
            weighted, edges, color="black", linewidth=1.2, label=None if arm else "After weighting"
        )
    ax.axhline(0, color="black", linewidth=0.6)
    ax.yaxis.set_major_formatter(FuncFormatter(lambda share, _: f"{100 * abs(share):g}%"))
    ax.set(xlabel=plain(f"Propensity score for {arms[1]}", 60), ylabel="Share of the arm")
    legend_above(ax, 3)
    return ax


def score_ranges(groups: Mapping[str, Any], ax: Axes | None) -> Axes:
    ax, rows = named_rows(ax, groups), np.arange(len(groups))
    ends = np.array([np.quantile(scores, [0, 0.25, 0.5, 0.75, 1]) for scores in groups.values()]).T
    ax.hlines(rows, ends[0], ends[4], color=MID, linewidth=1, label="Range")
    ax.hlines(rows, ends[1], ends[3], color=DARK, linewidth=7, label="Middle half")
    ax.plot(ends[2], rows, "o", color=DARK, markerfacecolor="white", label="Median")
    ax.set(xlabel="Propensity score", xlim=(0, 1))
    legend_above(ax, 3)
    return ax


def balance_path(path: "pd.Series[float]", kept: int, ax: Axes | None) -> Axes:
    ax = single(ax)
    ax.plot(path.index, path, color=DARK, marker="o" if len(path) < 20 else None)
    ax.axvline(kept, **REFERENCE, label=f"{kept:,} trees kept")
    ax.set(xlabel="Trees", ylabel=f"Imbalance ({path.name})")
    ax.set_ylim(bottom=0)
    legend_above(ax, 1)
    return ax


def link(index: Any, t: Any, score_at: Callable[[Any], Any], ax: Axes | None) -> Axes:
    ax = single(ax, height=4.5)
    spans = [
        np.linspace(np.quantile(axis, 0.002), np.quantile(axis, 0.998), 120) for axis in index.T[:2]
    ]
    if index.shape[1] == 1:
        groups = np.array_split(np.argsort(index[:, 0]), min(20, len(t)))
        observed = np.array([(index[rows, 0].mean(), t[rows].mean()) for rows in groups])
        ax.plot(spans[0], score_at(spans[0][:, None]), color=DARK, label="Fitted link")
        ax.plot(
            *observed.T,
            "o",
            color=MID,
            markerfacecolor="white",
            label="Share treated, in 20 groups",
        )
        ax.set(xlabel="Index (standardised)", ylabel="Propensity score", ylim=(-0.02, 1.02))
    else:
        across, up = np.meshgrid(*spans)
        points = np.zeros((across.size, index.shape[1]))
        points[:, 0], points[:, 1] = across.ravel(), up.ravel()
        shown = slice(None, None, -(-len(t) // 2000))
        by_arm(ax, index[shown, 0], index[shown, 1], t[shown])
        contours = ax.contour(
            across, up, score_at(points).reshape(across.shape), colors="black", linewidths=1
        )
        ax.clabel(contours, fontsize=9)
        held = ", third at its mean" if index.shape[1] > 2 else ""
        ax.set(xlim=spans[0][[0, -1]], ylim=spans[1][[0, -1]], ylabel="Second index")
        ax.set_xlabel(f"First index (contours: propensity score{held})")
    legend_above(ax, 2)
    return ax


def by_arm(ax: Axes, across: Any, up: Any, t: Any) -> None:
    ax.scatter(
        across[t == 0],
        up[t == 0],
        12,
        "#c96a0a",
        marker="x",
        linewidths=0.6,
        alpha=0.75,
        label="Control",
    )
    ax.scatter(
        across[t == 1],
        up[t == 1],
        12,
        "none",
        edgecolors=DARK,
        linewidths=0.6,
        alpha=0.75,
        label="Treated",
    )
