"""What an analysis prints, and the tables and plots that it writes."""

import argparse
import json
import sys
from pathlib import Path
from typing import Any

import pandas as pd

from causaljax._errors import DataError, number
from causaljax._files import write_csv
from causaljax.cli._figures import save
from causaljax.cli._models import name_and_value
from causaljax.models import Terms
from causaljax.results import Estimate, Estimates, Result, SurvivalResult

_TABLES = ("result", "contrasts", "predictions", "curves", "weights", "balance")


def prepare_folder(folder: Path, source: Path) -> None:
    """Fail before the analysis and not after it."""
    folder.mkdir(parents=True, exist_ok=True)
    paths = (folder / f"{name}.csv" for name in _TABLES)
    if any(path.exists() and path.samefile(source) for path in paths):
        raise DataError(f"--out would overwrite the data file {source}. Choose another folder.")


def show(
    result: Any, parts: dict[Any, Any], covariates: Terms | None, arguments: argparse.Namespace
) -> None:
    """The `parts` are the results of each imputation, or else the result itself."""
    tables = _tables(result, arguments)
    if arguments.json:
        print(_as_json(result, tables), flush=True)
    elif isinstance(result, SurvivalResult):
        print(result._report_at(arguments.at, arguments.scale).text(), flush=True)
    else:
        print(result.summary(), flush=True)
        in_summary = ["result", *["contrasts"] * (arguments.scale in (None, "difference"))]
        for name in (name for name in tables if name not in in_summary):
            table = tables[name].to_string(index=False, float_format=number)
            print(f"\n{name.capitalize()}\n{table}", flush=True)
    if arguments.out is not None:
        _write(result, tables, parts, covariates, arguments.out)


def _tables(result: Any, arguments: argparse.Namespace) -> dict[str, pd.DataFrame]:
    if isinstance(result, SurvivalResult):
        return {"result": result._table_at(arguments.at, arguments.scale)}
    if not isinstance(result, Estimates):
        return {"result": result.to_frame()}
    tables = {"result": _flat(result.to_frame())}
    if arguments.command != "marginal-model":
        scale = arguments.scale if arguments.command == "arm-means" else "difference"
        tables["contrasts"] = _flat(result.contrasts(scale)).assign(scale=scale)
    if arguments.regime:
        regimes = pd.DataFrame([dict(map(name_and_value, pairs)) for pairs in arguments.regime])
        predicted = result.predict(regimes)  # type: ignore[attr-defined]
        tables["predictions"] = _flat(predicted.to_frame().drop(columns="p_value"))
    return tables


def _flat(table: pd.DataFrame) -> pd.DataFrame:
    """A label's name may be that of a column."""
    names = [f"{name}_" if name in table else name for name in table.index.names]
    return table.rename_axis(names).reset_index()


def _records(table: pd.DataFrame) -> Any:
    """JSON has no NaN."""
    return table.astype(object).where(table.notna(), None).to_dict("records")


def _as_json(result: Any, tables: dict[str, pd.DataFrame]) -> str:
    record = {name: _records(table) for name, table in tables.items()}
    if isinstance(result, Result | Estimate):
        (record,) = _records(tables["result"].drop(columns=["ci_low", "ci_high"]))
        record |= {"ci": result.ci, "p_value": result.p_value if result.se else None}
    elif not isinstance(result, SurvivalResult) and result._test_fact():
        record["test"] = result.test().to_dict()
    if not isinstance(result, Estimate):
        record["n"], record["removed"] = result.n, len(result.removed)
        record["without_counterparts"] = len(result.without_counterparts)
    if hasattr(result, "learners"):
        record["learners"] = _records(result.learners.reset_index())
    return json.dumps(record | {"notes": result._report().notes}, default=str)


def _by_row(result: Any) -> pd.DataFrame:
    scores = result.propensity
    if isinstance(scores, pd.DataFrame):
        labels = (c if isinstance(c, tuple) else (c,) for c in scores.columns)
        scores = scores.set_axis([" ".join(map(str, ("propensity", *c))) for c in labels], axis=1)
    alone = result.without_counterparts
    columns = [scores, result.weights, *([result.influence] if isinstance(result, Result) else [])]
    columns += [result.removed.rename("removed"), alone.rename("without_counterparts")]
    return pd.concat(columns, axis=1)


def _write(
    result: Any,
    tables: dict[str, pd.DataFrame],
    parts: dict[Any, Any],
    covariates: Terms | None,
    folder: Path,
) -> None:
    if isinstance(result, SurvivalResult):
        tables["curves"] = result.to_frame()
    for name, of_part in (("weights", _by_row), ("balance", lambda p: p.balance(covariates))):
        each = {label: of_part(part) for label, part in parts.items()}
        tables[name] = _flat(each[None] if None in each else pd.concat(each, names=["imputation"]))
    for name, table in tables.items():
        write_csv(table, folder / f"{name}.csv")
    first = next(iter(parts.values()))
    for name, draw in (first._figures(covariates) | result._figures(covariates)).items():
        save(draw(), folder / f"{name}.png")
    print(f"Tables and plots are in {folder}", file=sys.stderr)
