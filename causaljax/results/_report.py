"""Summaries as text and as HTML, in which users' text stays text."""

import abc
import os
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass
from html import escape
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle
import pandas as pd

from causaljax._errors import Record, number
from causaljax.results._page import page_path, write_page

_PICKLING = ContextVar("pickling", default=False)


class Text(str):
    """A string that a prompt or a notebook shows as it is, without quotes or escapes."""

    __slots__ = ()

    def __repr__(self) -> str:
        return str(self)


def _as_text(table: pd.DataFrame) -> str:
    """Leave two spaces between columns, since a cell such as an interval has spaces of its own."""
    if table.empty:
        return ""
    columns = (table.iloc[:, [k]] for k in range(table.shape[1]))
    lines = [each.to_string(index=False, float_format=number).split("\n") for each in columns]
    return "\n".join("  ".join(cells) for cells in zip(*lines, strict=True))


class Report(NamedTuple):
    title: str
    table: pd.DataFrame | None
    facts: dict[str, str]
    notes: tuple[str, ...] = ()
    more: tuple[pd.DataFrame, ...] = ()

    @property
    def tables(self) -> list[pd.DataFrame]:
        return [table for table in (self.table, *self.more) if table is not None]

    def text(self) -> Text:
        width = max(map(len, self.facts), default=0)
        blocks = [self.title]
        blocks += [_as_text(table) for table in self.tables]
        blocks.append("\n".join(f"{name:<{width}}  {fact}" for name, fact in self.facts.items()))
        blocks += [f"Note: {note}" for note in self.notes]
        return Text("\n\n".join(filter(None, blocks)))

    def html(self) -> str:
        left = 'style="text-align:left"'
        facts = "".join(
            f"<tr><th {left}>{escape(name)}</th><td {left}>{escape(fact)}</td></tr>"
            for name, fact in self.facts.items()
        )
        table = "".join(t.to_html(index=False, float_format=number, border=0) for t in self.tables)
        notes = "".join(f"<p>Note: {escape(note)}</p>" for note in self.notes)
        # The classes stop notebooks from reading $x$ as mathematics.
        return (
            '<div class="tex2jax_ignore mathjax_ignore">'
            f"<p><strong>{escape(self.title)}</strong></p>{table}<table>{facts}</table>{notes}</div>"
        )


class Reported(abc.ABC):
    """A result that shows itself, and pickles even when it holds a user's lambda."""

    @abc.abstractmethod
    def _report(self) -> Report: ...

    def __repr__(self) -> str:
        return str(self._report().text())

    def _repr_html_(self) -> str:
        return self._report().html()

    def __getstate__(self) -> Any:
        if _PICKLING.get():  # results within a result share one copy of the data
            return vars(self)
        token = _PICKLING.set(True)
        try:
            return cloudpickle.dumps(vars(self))
        finally:
            _PICKLING.reset(token)

    def __setstate__(self, state: Any) -> None:
        vars(self).update(cloudpickle.loads(state) if isinstance(state, bytes) else state)


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Summarised(Reported):
    """The result of an analysis of data."""

    _weighting: Any  # the `Weighting` that it rests on, or a `Stack` of several

    def summary(self) -> str:
        """Return text that gives the result, how it was obtained, and anything that needs care."""
        return self._report().text()

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained HTML page: the result, balance, plots, warnings and call.

        Args:
            path: The file to write, in a folder that exists.
        """
        self._write_page(page_path(path), None, self._figures(), {})

    def _write_page(
        self,
        path: Path,
        extra: Any,
        figures: dict[str, Any],
        more: dict[str, pd.DataFrame],
        report: Report | None = None,
    ) -> None:
        balance = self._weighting.balance(extra)
        write_page(path, report or self._report(), self._records(), balance, figures, more)

    def _records(self) -> list[Record]:
        return self._weighting._records()

    @abc.abstractmethod
    def _figures(self, extra: Any = None) -> dict[str, Callable[[], Any]]:
        """Name every plot that it can draw. The balance plot shows any `extra` terms too."""
