"""What an analysis prints, and the tables and plots that it writes."""

import argparse
import json
import sys
from collections.abc import Iterable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from causaljax._errors import DataError, listing, number, warn
from causaljax._files import save_figure, write_csv
from causaljax.cli._models import regimes_of
from causaljax.formulas._terms import Terms
from causaljax.results._estimate import Estimate, shown
from causaljax.results._labelled import Estimates
from causaljax.results._page import write_page
from causaljax.results._readings import Readings
from causaljax.results._report import Note
from causaljax.results._result import Result
from causaljax.results._survival import SurvivalResult

_TABLES = (
    "result",
    "contrasts",
    "predictions",
    "curves",
    "quantiles",
    "e_values",
    "effective_sizes",
    "adherence",
    "sensitivity",
    "covariate_gammas",
    "matched",
    "weights",
    "balance",
    "table1",
    "table2",
    "rows_left_out",
)


def _is_page(out: Path) -> bool:
    return out.suffix.lower() == ".html" and not out.is_dir()


def prepare_folder(out: Path, source: Path) -> None:
    """Check the output folder first, so that no analysis is lost to a mistake in its name."""
    (out.parent if _is_page(out) else out).mkdir(parents=True, exist_ok=True)
    paths = [out] if _is_page(out) else [out / f"{name}.csv" for name in _TABLES]
    if any(path.exists() and path.samefile(source) for path in paths):
        raise DataError(f"--out would overwrite the data file {source}. Choose another folder.")


def show(
    result: Any, parts: dict[Any, Any], covariates: Terms | None, arguments: argparse.Namespace
) -> None:
    """Print and write a result. `parts` holds each imputation's result, or else the only one."""
    first, timed = next(iter(parts.values())), isinstance(result, SurvivalResult)
    if timed:
        readings = result._readings(arguments.at, arguments.scale)
        report, tables = readings.report(), _survival_tables(result, readings, arguments)
    else:
        report, tables = result._report(), _tables(result, first, arguments)
    if arguments.e_value:
        tables["e_values"] = _e_values(readings.with_e_values() if timed else _contrasts(result))
    if "contrasts" in tables and result._can_compare:
        contrasts = result._pairs(_scale_of_contrasts(arguments))
        is_ratio = next(iter(contrasts.values()))._estimated.is_logarithm
        report = report._replace(more=(shown(contrasts, "contrast" if is_ratio else "difference"),))
    more = {_heading(n): t for n, t in tables.items() if n not in ("result", "contrasts")}
    if arguments.json:
        print(_as_json(result, first, tables, report.notes), flush=True)
    else:
        texts = (
            f"{name}\n{t.to_string(index=False, float_format=number)}" for name, t in more.items()
        )
        print(report.text(), *texts, sep="\n\n", flush=True)
    if (out := arguments.out) is None:
        return
    figures = first._figures(covariates) | result._figures(covariates)
    if arguments.gamma:
        figures["sensitivity"] = result.plot_sensitivity
    for_paper = result._for_paper(covariates)
    if timed and arguments.at:
        for_paper["table2"] = result.table2(arguments.at)
    write_report = partial(
        write_page,
        report=report,
        records=result._weighting.records,
        tables=more,
        for_paper=for_paper,
        balance=result._weighting.balance(covariates),
        arms=result._weighting.first.two_arms,
    )
    if _is_page(out):
        write_report(out, figures=figures)
        print(f"The report is {out}", file=sys.stderr)
        return
    tables |= {"curves": result.to_frame()} if timed else {}
    _write_tables(tables, parts, covariates, out)
    earlier = (f"{name}.csv" for name in _TABLES if name not in tables and name not in for_paper)
    if left := [name for name in earlier if (out / name).exists()]:
        warn(f"{out} also holds {listing(left)}, which this analysis did not write.")
    for name, table in for_paper.items():
        write_csv(_flat(table), out / f"{name}.csv", own=table.columns)
    figures = {name: cache(draw) for name, draw in figures.items()}  # the page has them too
    for name, draw in figures.items():
        save_figure(draw(), out / f"{name}.png")
    write_report(out / "report.html", figures=figures)
    print(f"Tables, plots and report.html are in {out}", file=sys.stderr)


def _heading(name: str) -> str:
    return "E-values" if name == "e_values" else name.replace("_", " ").capitalize()


def _contrasts(result: Estimate | Estimates) -> dict[str, Estimate]:
    if isinstance(result, Estimate):
        return {result._estimated.title: result}
    return result._pairs("difference")


def _e_values(contrasts: dict[str, Estimate]) -> pd.DataFrame:
    rows = [[name, one.e_value(), one.e_value("interval")] for name, one in contrasts.items()]
    return pd.DataFrame(rows, columns=["contrast", "of_estimate", "of_interval"])


def _survival_tables(
    result: SurvivalResult, readings: Readings, arguments: argparse.Namespace
) -> dict[str, pd.DataFrame]:
    tables = {"result": readings.to_frame()}
    if arguments.quantile:
        each = {
            q: result.quantile(q).to_frame().drop(columns="p_value") for q in arguments.quantile
        }
        tables["quantiles"] = _flat(pd.concat(each, names=["quantile"]))
    if arguments.command == "per-protocol":
        tables["adherence"] = _flat(result.adherence())
        tables["effective_sizes"] = _flat(result.ess)
    return tables


def _tables(result: Any, first: Any, arguments: argparse.Namespace) -> dict[str, pd.DataFrame]:
    if not isinstance(result, Estimates):
        bounds = _sensitivity(result, arguments.gamma) if arguments.gamma else {}
        return {"result": result.to_frame()} | bounds
    tables = {"result": _flat(result.to_frame().assign(quantity=_quantities(result._each())))}
    if arguments.command in ("arm-means", "subgroups"):
        scale = _scale_of_contrasts(arguments)
        names = _quantities(result._pairs(scale, treated_first=False).values())
        tables["contrasts"] = _flat(result.contrasts(scale)).assign(scale=scale, quantity=names)
    if arguments.regime:
        regimes = regimes_of(arguments.regime, first._weighting.rows.source)
        predicted = result.predict(regimes)  # type: ignore[attr-defined]
        tables["predictions"] = _flat(predicted.to_frame().drop(columns="p_value"))
    return tables


def _quantities(estimates: Iterable[Estimate]) -> list[str]:
    """Say what each row of a table of numbers is, as in "log risk ratio, t = 1 vs 0"."""
    each = (one._estimated for one in estimates)
    return [f"{'log ' if e.is_logarithm else ''}{e.name}, {e.arms}" for e in each]


def _scale_of_contrasts(arguments: argparse.Namespace) -> str:
    """Subgroups have their effects on the scale already, and those are only subtracted."""
    return str(arguments.scale) if arguments.command == "arm-means" else "difference"


def _sensitivity(result: Result, gamma: list[float]) -> dict[str, pd.DataFrame]:
    tables = {"sensitivity": result.sensitivity(gamma).assign(tipping_point=result.tipping_point())}
    if len(covariates := result.covariate_gammas()):
        tables["covariate_gammas"] = _flat(covariates)
    return tables


def _flat(table: pd.DataFrame) -> pd.DataFrame:
    """Turn a table's index into columns, even where a label has the name of a column."""
    names = [f"{name}_" if name in table else name for name in table.index.names]
    return table.rename_axis(names).reset_index()


def _records(table: pd.DataFrame) -> Any:
    """Convert a table to records for JSON, which has no NaN or infinity."""
    return (
        table.astype(object)
        .where(table.notna() & ~table.isin([np.inf, -np.inf]), None)
        .to_dict("records")
    )


def _as_json(
    result: Any, first: Any, tables: dict[str, pd.DataFrame], notes: tuple[Note, ...]
) -> str:
    record = {name: _records(table) for name, table in tables.items()}
    if isinstance(result, Estimate):
        del record["result"]
        record |= _records(tables["result"].drop(columns=["ci_low", "ci_high"]))[0]
        record |= {"ci": result.ci, "p_value": result.p_value if result.se else None}
    elif not isinstance(result, SurvivalResult) and result._test_fact():
        record["test"] = result.test().to_dict()
    record["n"], record["removed"] = first.n, len(first.removed)
    record["without_counterparts"] = len(first.without_counterparts)
    if (unmatched := getattr(first._weighting, "unmatched", None)) is not None:
        record["unmatched"] = int(unmatched.sum())
    if hasattr(result, "learners"):
        record["learners"] = _records(result.learners.reset_index())
    return json.dumps(record | {"notes": list(map(str, notes))}, default=str)


def _by_row(result: Any) -> pd.DataFrame:
    scores = result.propensity
    if isinstance(scores, pd.DataFrame):
        labels = (c if isinstance(c, tuple) else (c,) for c in scores.columns)
        scores = scores.set_axis([" ".join(map(str, ("propensity", *c))) for c in labels], axis=1)
    alone = result.without_counterparts
    weights = result.weights if result.weights.ndim == 1 else result.weights.add_prefix("weight ")
    columns = [scores, weights, *([result.influence] if isinstance(result, Result) else [])]
    columns += [result.removed.rename("removed"), alone.rename("without_counterparts")]
    return pd.concat(columns, axis=1)


def _write_tables(
    tables: dict[str, pd.DataFrame], parts: dict[Any, Any], covariates: Terms | None, folder: Path
) -> None:
    of_parts = {"weights": _by_row, "balance": lambda part: part.balance(covariates)}
    if hasattr(next(iter(parts.values())), "matched"):
        of_parts["matched"] = lambda part: part.matched
    for name, of_part in of_parts.items():
        each = {label: of_part(part) for label, part in parts.items()}
        tables[name] = _flat(each[None] if None in each else pd.concat(each, names=["imputation"]))
    for name, table in tables.items():
        write_csv(table, folder / f"{name}.csv")
