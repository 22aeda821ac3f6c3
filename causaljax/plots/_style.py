"""Conventions of every figure: legible in greyscale, with users' text never read as mathematics."""

import itertools
import math
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

DARK, MID, LIGHT = "#12436d", "#7a7a7a", "#f2c18d"
REFERENCE: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 0.8}
_MOST_ACROSS = 4  # panels
_COLOURS = ("#12436d", "#d55e00", "#009e73", "#000000", "#cc79a7", "#56b4e9", "#b08a00")


def plain(text: object, width: int | None = None) -> str:
    """Text with its dollar signs escaped, wrapped if it is long."""
    lines = [textwrap.fill(line, width) if width else line for line in str(text).split("\n")]
    return "\n".join(lines).replace("$", r"\$")


def series_styles() -> Iterator[dict[str, Any]]:
    """Shapes and dashes tell the series apart; colour only helps."""
    cycles = map(itertools.cycle, (_COLOURS, "osD^vPX*<", ("-", "--", ":", "-.")))
    for colour, marker, dashes in zip(*cycles, strict=False):
        yield {"color": colour, "marker": marker, "linestyle": dashes}


def single(ax: Axes | None, width: float = 6.5, height: float = 4) -> Axes:
    if ax is None:
        ax = plt.subplots(figsize=(width, height), layout="constrained")[1]
    elif not isinstance(ax, Axes):
        raise TypeError(f"ax must be Matplotlib axes, as from plt.subplots(), not {ax!r}.")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def panels(
    rows: int, columns: int, width: float, height: float, *, paired: bool = False
) -> tuple[Figure, Any]:
    """Return axes by row and column, wrapped so that the figure is a few panels wide.

    A long row goes on in the next lines, and many short rows stand side by side. With `paired`
    rows, the panels of one column stay above one another.
    """
    lines, abreast = math.ceil(columns / _MOST_ACROSS), 1
    across = math.ceil(columns / lines)
    if rows > _MOST_ACROSS and not paired:
        abreast = _MOST_ACROSS // across
    down = math.ceil(rows / abreast) * lines
    size = (1.5 + across * abreast * width, 0.6 + down * height)
    figure = plt.figure(figsize=size, layout="constrained")
    grid, axes = figure.add_gridspec(down, across * abreast), np.empty((rows, columns), object)
    for row, column in itertools.product(range(rows), range(columns)):
        line, place = divmod(column, across)
        top = line * rows + row if paired else row // abreast * lines + line
        axes[row, column] = single(figure.add_subplot(grid[top, row % abreast * across + place]))
    return figure, axes


def share(axes: Iterable[Axes], x: bool = False, y: bool = False) -> None:
    """Give some panels the same axes. Only those at the left keep the labels of a shared y."""
    first, *others = axes
    for ax in others:
        if x:
            ax.sharex(first)
        if y:
            ax.sharey(first)
            ax.tick_params(labelleft=is_leftmost(ax))


def is_leftmost(ax: Any) -> bool:
    return bool(ax.get_subplotspec().is_first_col())


def named_rows(ax: Axes | None, names: Iterable[object], wider: float = 0) -> Axes:
    """Axes with one labelled row a name, from the top down, sized to fit them.

    A new figure is `wider` by so many inches, for text on its right.
    """
    labels = [plain(name, 60) for name in names]
    lines = [label.split("\n") for label in labels] or [[""]]
    widest = max(len(line) for label in lines for line in label)
    pitch = 0.1 + 0.15 * max(map(len, lines))
    ax = single(ax, 5.5 + 0.08 * widest + wider, min(1.6 + pitch * len(labels), 200))
    label_rows(ax, labels)
    return ax


def label_rows(ax: Axes, labels: Sequence[str]) -> None:
    ax.set_yticks(np.arange(len(labels)), labels, fontsize=9)
    ax.set_ylim(max(len(labels), 1) - 0.4, -0.6)
    ax.grid(axis="y", color="0.92")
    ax.set_axisbelow(True)


def legend_above(ax: Axes, columns: int, title: str | None = None) -> None:
    """Use at most so many columns, and fewer if the labels are long."""
    lines = (line for label in ax.get_legend_handles_labels()[1] for line in label.split("\n"))
    columns = max(1, min(columns, 80 // (8 + max(map(len, lines), default=0))))
    ax.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=columns,
        frameon=False,
        fontsize=9,
        title=title and plain(title, 60),
        title_fontsize=9,
        alignment="left",
    )
