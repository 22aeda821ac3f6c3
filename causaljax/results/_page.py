"""A report as one HTML page, with no script and nothing to fetch. Users' text stays text."""

import base64
import io
import os
import platform
from collections.abc import Callable, Iterable, Mapping, Sequence
from html import escape
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from causaljax._errors import DataError, Record, number
from causaljax._files import atomic
from causaljax._source import VERSION
from causaljax.results._report import Report

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Draw = Callable[[], "Axes | Figure"]

_LIBRARIES = ("jax", "numpy", "pandas", "formulaic", "scipy")
_DOTS_AN_INCH = 150
_STYLE = """
body { font: 16px/1.45 system-ui, sans-serif; color: #1a1a1a; background: #fff; max-width: 68em;
  margin: 2em auto; padding: 0 1em; overflow-wrap: break-word }
h1 { font-size: 1.5em } h2 { font-size: 1.15em; margin-top: 2em; border-bottom: 1px solid #ccc }
div { overflow-x: auto }
table { border-collapse: collapse; margin: 1em 0; font-variant-numeric: tabular-nums }
th, td { padding: .2em .7em; text-align: left; vertical-align: top }
thead th { border-bottom: 1px solid #888 } tbody tr:nth-child(even) { background: #f4f4f4 }
.numbers td { text-align: right; white-space: nowrap }
.numbers thead th:not([scope]) { text-align: right }
.numbers tbody th { font-weight: normal }
li { border-left: 4px solid #d55e00; padding: .2em .7em; margin: .5em 0; list-style: none }
ul { padding: 0 } figure { margin: 1.5em 0; break-inside: avoid } img { max-width: 100% }
figcaption { font-weight: 600 } pre { background: #f4f4f4; padding: .8em; white-space: pre-wrap }
"""
_BALANCE = {
    "mean_control_before": "Control, before",
    "mean_treated_before": "Treated, before",
    "mean_following": "Following",
    "mean_eligible": "All",
    "smd_before": "SMD, before",
    "correlation_before": "Correlation, before",
    "mean_control": "Control, after",
    "mean_treated": "Treated, after",
    "smd_after": "SMD, after",
    "correlation_after": "Correlation, after",
    "share_missing": "Share missing",
}
_HEADINGS = {
    "table1": "Table 1. Characteristics at baseline",
    "table2": "Table 2. Outcomes, with crude and adjusted estimates",
    "rows_left_out": "Rows left out",
}
_CAPTIONS = {
    "estimates": "Estimates",
    "balance": "Balance before and after weighting",
    "overlap": "Propensity scores in each arm",
    "path": "Balance by the number of trees",
    "link": "The fitted link",
    "sensitivity": "Bounds under hidden confounding",
    "performance": "Bias and root mean squared error",
    "coverage": "Coverage of the confidence intervals",
    "zip": "Each replicate's interval",
}


def page_path(path: str | os.PathLike[str]) -> Path:
    if (path := Path(path)).is_dir() or not path.parent.is_dir():
        raise DataError(f"report needs a file's name in a folder that exists, not '{path}'.")
    return path


def write_page(
    path: Path,
    report: Report,
    *,
    records: Sequence[Record],
    figures: Mapping[str, Draw],
    tables: Mapping[str, pd.DataFrame],
    for_paper: Mapping[str, pd.DataFrame] | None = None,
    balance: pd.DataFrame | None = None,
    arms: Sequence[str] = (),
    key_columns: int | None = None,
) -> None:
    """Write a report, with its figures and with further `tables` by their headings.

    The tables `for_paper` hold text, and are labelled by their index. `arms` names the two that
    the `balance` table calls control and treated, if there are two.
    The first `key_columns` columns of each table label its rows, even if they hold numbers.
    """

    def as_html(table: pd.DataFrame) -> str:
        is_text = key_columns is not None and table.dtypes.iloc[-1].kind != "f"
        return _table(table, table.shape[1] if is_text else key_columns)

    warned = [text for record in records for text in record.warnings]
    notes = [str(note) for note in report.notes if not any(note.text in text for text in warned)]
    items = "".join(f"<li>{escape(text)}</li>" for text in dict.fromkeys([*warned, *notes]))
    calls = dict.fromkeys(call for record in records for call in record.calls)
    versions = [f"causaljax {VERSION}", f"Python {platform.python_version()}"]
    versions += [f"{name} {metadata.version(name)}" for name in _LIBRARIES]
    facts = "".join(
        f"<tr><th>{escape(k)}</th><td>{escape(v)}</td></tr>" for k, v in report.facts.items()
    )
    sections = {
        "Result": "".join(map(as_html, report.tables)),
        "Warnings": f"<ul>{items}</ul>" if items else "<p>None.</p>",
        **{heading: as_html(table) for heading, table in tables.items()},
        **{_HEADINGS[name]: _of_text(table) for name, table in (for_paper or {}).items()},
        "Method and data": f"<div><table>{facts}</table></div>",
        "Covariates": "" if balance is None or balance.empty else _balance(balance, arms),
        "Plots": "".join(_figure(name, draw()) for name, draw in figures.items()),
        "How it was made": "".join(f"<pre>{escape(call)}</pre>" for call in calls)
        + f"<p>{escape(', '.join(versions))}</p>",
    }
    body = "\n".join(f"<h2>{escape(name)}</h2>\n{html}" for name, html in sections.items() if html)
    html = (
        '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        '<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">\n"
        f"<title>{escape(report.title)}</title>\n<style>{_STYLE}</style>\n"
        f"<h1>{escape(report.title)}</h1>\n{body}\n</html>\n"
    )
    with atomic(path) as file:
        file.write(html.encode(errors="replace"))


def _table(table: pd.DataFrame, key_columns: int | None) -> str:
    """The key columns head their rows. By default they are all those before the first number."""
    if key_columns is None:
        key_columns = next((k for k, kind in enumerate(table.dtypes) if kind.kind == "f"), 0)

    def row(values: Iterable[object], tag: str, scope: str) -> str:
        texts = [escape(_cell(value)) for value in values]
        cells = [f'<th scope="{scope}">{text}</th>' for text in texts[:key_columns]]
        cells += [f"<{tag}>{text}</{tag}>" for text in texts[key_columns:]]
        return f"<tr>{''.join(cells)}</tr>"

    body = "".join(row(values, "td", "row") for values in table.itertuples(index=False))
    head = row(table.columns, "th", "col")
    return f'<div><table class="numbers"><thead>{head}</thead><tbody>{body}</tbody></table></div>'


def _of_text(table: pd.DataFrame) -> str:
    flat = table.rename_axis([name or "" for name in table.index.names])
    return _table(flat.reset_index(allow_duplicates=True), table.index.nlevels)


def _cell(value: object) -> str:
    if not isinstance(value, float):
        return str(value)
    return "" if pd.isna(value) else number(value)


def _balance(table: pd.DataFrame, arms: Sequence[str]) -> str:
    shown = table[[name for name in _BALANCE if name in table]].copy()
    for name in (name for name in shown if not str(name).startswith("mean")):
        shown[name] = [("" if pd.isna(v) else f"{round(v, 3) + 0:.3f}") for v in shown[name]]
    pairs = ' In "b vs a", the control is a.' if "comparison" in table.index.names else ""
    headings = dict(_BALANCE)
    for role, arm in zip(("control", "treated"), arms, strict=False):
        headings |= {f"mean_{role}_before": f"{arm}, before", f"mean_{role}": f"{arm}, after"}
    if arms and "mean_treated" in table:
        pairs = f" The SMD is of {arms[1]} against {arms[0]}."
    flat = shown.rename(columns=headings).reset_index(allow_duplicates=True)
    means = "Each arm's mean"
    if "mean_following" in table:
        means = "The means of those who follow a strategy and of all who had kept to it until then"
    legend = f"<p>{means}, and the standardised mean difference (SMD).{escape(pairs)}</p>"
    return (legend if "smd_after" in table else "") + _table(flat, table.index.nlevels)


def _figure(name: str, ax: Any) -> str:
    import matplotlib.pyplot as plt

    ax.figure.savefig(image := io.BytesIO(), format="png", dpi=_DOTS_AN_INCH)
    plt.close(ax.figure)
    source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
    caption, width = _CAPTIONS[name], round(100 * ax.figure.get_figwidth())
    picture = f'<img alt="{caption}" width="{width}" src="{source}">'
    return f"<figure><figcaption>{caption}</figcaption>{picture}</figure>"
