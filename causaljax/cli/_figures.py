"""Saving figures."""

from pathlib import Path
from typing import Any

from causaljax._files import atomic


def save(drawing: Any, path: Path) -> None:
    """Write a figure, or the figure of some axes, as PNG, and release it."""
    import matplotlib.pyplot as plt

    with atomic(path) as file:
        drawing.figure.savefig(file, format="png", dpi=130)
    plt.close(drawing.figure)
