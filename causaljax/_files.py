"""Writing files, tables and figures whole or not at all."""

import contextlib
import os
import sys
import tempfile
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any, BinaryIO

import pandas as pd

PARTIAL = ".partial"


@contextlib.contextmanager
def atomic(path: Path) -> Iterator[BinaryIO]:
    """A file that takes its name only once all of it is on the disk."""
    draft = path.with_name(path.name + PARTIAL)
    try:
        with draft.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def write_csv(table: pd.DataFrame, path: Path, own: Collection[Any] = ()) -> None:
    """Write UTF-8, with an apostrophe before any text that a spreadsheet would run as a formula.

    The cells of its `own` columns are numbers that the package has set as text, and need none.
    """
    safe = table.rename(columns=_as_text)
    texts = list(safe.columns)
    for given, (name, column) in zip(table.columns, safe.items(), strict=True):
        if column.dtype.kind not in "biuf" and given not in own:
            texts += list(values := column.dropna().unique())
            safe[name] = column.map({value: _as_text(value) for value in values})
    has_return = any("\r" in str(text) for text in texts)
    with atomic(path) as file:
        # Python quotes a cell for the characters that end its lines, and so for no others.
        safe.to_csv(file, index=False, lineterminator="\r\n" if has_return else "\n")


def _as_text(value: Any) -> Any:
    risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if risky else value


def locks_work(folder: Path) -> bool:
    """Whether files can be locked here. On some network file systems, all appear to be locked."""
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=folder) as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True


def save_figure(drawing: Any, path: Path) -> None:
    """Write a figure, or the figure of some axes, as PNG, and release it."""
    import matplotlib.pyplot as plt

    with atomic(path) as file:
        drawing.figure.savefig(file, format="png", dpi=130)
    plt.close(drawing.figure)
