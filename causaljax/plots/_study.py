"""Figures for a simulation study."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter, PercentFormatter

from causaljax.plots._analysis import by_arm
from causaljax.plots._style import (
    DARK,
    MID,
    REFERENCE,
    is_leftmost,
    label_rows,
    panels,
    plain,
    series_styles,
    share,
)

_LOG_RANGE = 100  # the ratio of a parameter's ends that calls for a log axis
_TARGET = ["estimand", "estimator"]
_MEASURES = {
    "bias": "Bias",
    "sd": "Empirical SE",
    "rmse": "RMSE",
    "mean_se": "Mean SE",
    "coverage": "Coverage",
    "power": "Power",
}
_Z = 1.96
_MOST_INTERVALS = 500  # in a panel, at evenly spaced ranks
_COVERED, _MISSED = "#a9c9e6", "#8c2d04"


def _title(keys: list[str], values: tuple[Any, ...], width: int = 36) -> str:
    shown = (f"{v:.10g}" if isinstance(v, float) else str(v) for v in values)
    parts = (
        v if k in (*_TARGET, "method") else f"{k} = {v}" for k, v in zip(keys, shown, strict=True)
    )
    return plain(", ".join(filter(None, parts)), width)


def _together(table: pd.DataFrame) -> pd.DataFrame:
    """Let methods share a panel although their estimators differ, if none has several."""
    each = table.groupby(["method", "estimand"]).estimator.nunique()
    return table.assign(estimator="") if each.max() == 1 < table.estimator.nunique() else table


def _note_failures(figure: Figure, summary: pd.DataFrame) -> None:
    """Say which methods failed, since the replicates that are left may flatter them."""
    shares = (summary.failed / summary.replicates).groupby(summary.method, sort=False).max()
    if each := [f"{100 * share:.3g}% for {name}" for name, share in shares[shares > 0].items()]:
        note = f"Failed replicates are left out: up to {', '.join(each)}."
        figure.suptitle(plain(note, int(13 * figure.get_figwidth())), fontsize=9, color=_MISSED)


def _method_panels(
    summary: pd.DataFrame, setting: list[str]
) -> tuple[Figure, Iterator[tuple[Axes, pd.DataFrame]]]:
    """A row of panels for each estimand and estimator, a column for each setting."""
    targets, settings = (summary.groupby(keys, sort=False).ngroup() for keys in (_TARGET, setting))
    height = 0.9 + 0.27 * summary.groupby(_TARGET).method.nunique().max()
    figure, axes = panels(targets.max() + 1, settings.max() + 1, 3.8, height)
    for row in axes:
        share(row, x=True, y=True)
    _note_failures(figure, summary)
    found = []
    for (row, column), cells in summary.groupby([targets, settings]):
        ax, keys = axes[row, column], [*_TARGET, *setting]
        ax.set_title(_title(keys, tuple(cells[keys].iloc[0])), fontsize=10)
        ax.locator_params(axis="x", nbins=6)
        methods = summary.method[targets == row].unique()
        label_rows(ax, [plain(name, 30) for name in methods])
        found.append((ax, cells.set_index("method").reindex(methods)))
    return figure, iter(found)


def estimates(replicates: pd.DataFrame, summary: pd.DataFrame, setting: list[str]) -> Figure:
    if (summary := _together(summary)).estimator.eq("").all():
        replicates = replicates[[*setting, "method", "estimand", "estimate"]].assign(estimator="")
    if (effects := summary.estimator != "augmentation").any():
        summary = summary[effects]
    figure, found = _method_panels(summary, setting)
    keys = [*setting, *_TARGET]
    good = replicates.dropna(subset="estimate")
    groups = {
        key: values.to_numpy()
        for key, values in good.groupby([*keys, "method"], sort=False).estimate
    }
    for ax, cells in found:
        first = cells.dropna(subset="estimand").iloc[0]
        values = [groups.get((*first[keys], method), np.zeros(0)) for method in cells.index]
        ax.boxplot(
            values,
            positions=np.arange(len(values)),
            orientation="horizontal",
            manage_ticks=False,
            widths=0.6,
            showfliers=False,
            medianprops={"color": DARK, "linewidth": 2},
        )
        same_target = (good[_TARGET] == first[_TARGET]).all(axis=1)
        _draw_outliers(
            ax, values, good[same_target].groupby([*setting, "method"], sort=False).estimate
        )
        if np.isfinite(truth := first.truth):
            ax.axvline(truth, **REFERENCE)
    figure.supxlabel(
        "Estimate (dashed: the truth; numbers count the estimates beyond the axis)", fontsize=10
    )
    return figure


def _draw_outliers(ax: Axes, values: list[Any], row_of_panels: Any) -> None:
    """Limit the axis, so that a few huge estimates do not flatten the boxes, and count those."""
    lower, upper = row_of_panels.quantile(0.25), row_of_panels.quantile(0.75)
    left, right = (lower - 3 * (upper - lower)).min(), (upper + 3 * (upper - lower)).max()
    if not left < right:
        return
    for row, drawn in enumerate(values):
        if not len(drawn):
            continue
        first, third = np.quantile(drawn, [0.25, 0.75])
        far = np.abs(drawn - (first + third) / 2) > 2 * (third - first)
        shown = drawn[far & (left <= drawn) & (drawn <= right)][:2000]
        ax.plot(shown, np.full(len(shown), row), ".", color=MID, markersize=3)
        for edge, side, count in (
            (0, "left", np.sum(drawn < left)),
            (1, "right", np.sum(drawn > right)),
        ):
            if count:
                ax.text(
                    edge,
                    row,
                    f" {count} ",
                    ha=side,
                    va="center",
                    fontsize=7,
                    transform=ax.get_yaxis_transform(),
                )
    margin = 0.06 * (right - left)
    ax.set_xlim(left - margin, right + margin)


def performance(summary: pd.DataFrame, grid: list[str]) -> Figure:
    keys, summary = [*_TARGET, *grid], _together(summary)
    groups = list(summary.groupby(keys, sort=False))
    figure, axes = panels(2, len(groups), 2.9, 3, paired=True)
    share(axes.flat, x=True)
    _note_failures(figure, summary)
    styles = dict(zip(summary.method.unique(), series_styles(), strict=False))
    sizes, handles = sorted(summary.n.unique()), {}
    for column, (values, table) in zip(axes.T, groups, strict=True):
        column[0].set_title(_title(keys, values), fontsize=10)
        column[0].axhline(0, **REFERENCE)
        for method, cells in table.sort_values("n").groupby("method", sort=False):
            nudge = 0.25 * (list(styles).index(method) + 0.5 - len(styles) / 2) / len(styles)
            at = np.searchsorted(sizes, cells.n) + nudge
            for ax, name in zip(column, ("bias", "rmse"), strict=True):
                errors = _Z * cells[f"{name}_mcse"]
                handles[method] = ax.errorbar(
                    at, cells[name], errors, linewidth=1, markersize=5, **styles[method]
                )
        if table.rmse.max() > 5 * table.rmse.min() > 0:  # one heavy tail would flatten the rest
            column[1].set(yscale="log", ylabel="RMSE, on a log scale")
            column[1].yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            column[1].yaxis.set(
                major_formatter=FormatStrFormatter("%g"), minor_formatter=NullFormatter()
            )
        column[1].set_xticks(range(len(sizes)), map(str, sizes))
        column[1].set(xlabel="n", xlim=(-0.3, len(sizes) - 0.7))
        if is_leftmost(column[0]):
            column[0].set_ylabel("Bias")
            column[1].set_ylabel(column[1].get_ylabel() or "RMSE")
    _legend_of_methods(figure, {method: handles[method] for method in styles})
    return figure


def _legend_of_methods(figure: Figure, handles: Mapping[str, Any]) -> None:
    names = [plain(method, 24) for method in handles]
    figure.legend(handles.values(), names, loc="outside right upper", frameon=False, handlelength=3)


def measure(
    summary: pd.DataFrame, name: str, x: str, setting: list[str], reference: float | None
) -> Figure:
    """Draw a measure against `x`, with a panel for each estimand and each other `setting`."""
    keys, summary = [*_TARGET, *setting], _together(summary)
    groups = list(summary.groupby(keys, sort=False))
    figure, (axes,) = panels(1, len(groups), 5 if len(groups) == 1 else 3.1, 3)
    share(axes, x=True, y=summary.estimand.nunique() == 1 or name in ("coverage", "power"))
    _note_failures(figure, summary)
    styles, handles = dict(zip(summary.method.unique(), series_styles(), strict=False)), {}
    is_number = pd.api.types.is_numeric_dtype(summary[x])
    places = {value: value if is_number else k for k, value in enumerate(summary[x].unique())}
    for ax, (values, table) in zip(axes, groups, strict=True):
        ax.set_title(_title(keys, values), fontsize=10)
        if reference is not None:
            ax.axhline(reference, **REFERENCE)
        for method, cells in table.groupby("method", sort=False):
            cells = cells.set_axis(cells[x].map(places)).sort_index()
            errors = _Z * cells[f"{name}_mcse"]
            handles[str(method)] = ax.errorbar(
                cells.index, cells[name], errors, linewidth=1, markersize=5, **styles[method]
            )
        if not is_number:
            ax.set_xticks(list(places.values()), [plain(value, 12) for value in places])
        elif 0 < _LOG_RANGE * min(places) <= max(places):
            ax.set_xscale("log")
    figure.supxlabel(plain(x), fontsize=10)
    figure.supylabel(f"{_MEASURES[name]} (95% Monte Carlo intervals)", fontsize=10)
    _legend_of_methods(figure, handles)
    return figure


def coverage(summary: pd.DataFrame, setting: list[str], level: float) -> Figure:
    figure, found = _method_panels(_together(summary), setting)
    for ax, cells in found:
        ax.errorbar(
            cells.coverage,
            np.arange(len(cells)),
            xerr=_Z * cells.coverage_mcse,
            fmt="o",
            color=DARK,
        )
        ax.axvline(level, **REFERENCE)
        ax.xaxis.set_major_formatter(PercentFormatter(1))
    figure.supxlabel("Coverage, with 95% Monte Carlo intervals (dashed: nominal)", fontsize=10)
    return figure


def zips(cells: list[tuple[dict[str, Any], Any, Any, Any]], level: float) -> Figure:
    """Each cell has its labels, and its estimates and their two limits, less the truth."""
    labels = pd.DataFrame([cell[0] for cell in cells])
    analysis = ["method", "estimator"]
    setting = [name for name in cells[0][0] if name not in analysis]
    rows, columns = (labels.groupby(keys, sort=False).ngroup() for keys in (setting, analysis))
    figure, axes = panels(rows.max() + 1, columns.max() + 1, 2.6, 2.7)
    share(axes.flat, y=True)
    for panels_of_setting in axes:
        share(panels_of_setting, x=True)
    widest = pd.Series([np.quantile(np.maximum(-low, high), 0.98) for *_, low, high in cells])
    for (own, error, low, high), row, column in zip(cells, rows, columns, strict=True):
        ax, misses = axes[row, column], (low > 0) | (high < 0)
        with np.errstate(divide="ignore", invalid="ignore"):
            nearness = np.nan_to_num(np.abs(error / (error - np.where(error > 0, low, high))))
        ranks = np.unique(np.linspace(0, len(error) - 1, _MOST_INTERVALS).round().astype(int))
        shown = np.lexsort((nearness, misses))[ranks]
        colours = np.where(misses[shown], _MISSED, _COVERED).tolist()
        thickness = np.clip(130 / len(shown), 0.5, 3)
        ax.hlines((ranks + 0.5) / len(error), low[shown], high[shown], colours, linewidth=thickness)
        ax.axvline(0, color="black", linewidth=0.8)
        ax.axhline(level, **REFERENCE)
        ax.yaxis.set_major_formatter(PercentFormatter(1))
        name = _title(analysis, tuple(own[key] for key in analysis))
        ax.set_title(f"{name}\n{1 - misses.mean():.1%} cover", fontsize=10)
        if 0 < (limit := 1.3 * widest[rows == row].max()) < np.inf:
            ax.set_xlim(-limit, limit)
        axes[row, 0].set_ylabel(_title(setting, tuple(own[key] for key in setting), 28), fontsize=9)
    for ax in axes.flat:
        ax.set_visible(ax.has_data() or bool(ax.get_ylabel()))
    figure.supxlabel(
        "Interval minus the truth (dark: it misses; dashed: nominal coverage)", fontsize=10
    )
    figure.supylabel("Centile of the error, relative to the interval's width", fontsize=10)
    return figure


def scores(truth: Any, estimated: Mapping[str, Any], t: Any) -> Figure:
    figure, axes = panels(1, len(estimated), 2.9, 3)
    share(axes.flat, x=True, y=True)
    for ax, (method, score) in zip(axes.flat, estimated.items(), strict=True):
        by_arm(ax, np.asarray(truth), score, t)
        ax.axline((0, 0), slope=1, **REFERENCE)
        ax.set_title(plain(method, 30), fontsize=10)
        ax.set(xlim=(0, 1), ylim=(0, 1), aspect="equal")
    figure.supxlabel("True propensity score")
    figure.supylabel("Estimated propensity score")
    figure.legend(
        *axes[0, 0].get_legend_handles_labels(),
        loc="outside upper right",
        ncols=2,
        frameon=False,
        markerscale=2,
    )
    return figure
