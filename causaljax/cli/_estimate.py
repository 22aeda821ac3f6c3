"""`causaljax estimate`."""

import argparse
import ast
import json
import sys
from collections.abc import Collection
from pathlib import Path
from typing import Any

import pandas as pd

from causaljax import models
from causaljax._errors import DataError
from causaljax._files import write_csv
from causaljax.analysis import estimate
from causaljax.cli._arguments import METHODS
from causaljax.cli._dates import with_dates
from causaljax.cli._figures import save
from causaljax.cli._read import read_table
from causaljax.cli._reading import Reading
from causaljax.frames import variables
from causaljax.models import Design, ScoreModel, Supplied, Terms, as_estimator
from causaljax.results import Result

_PASSED_ON = (
    "estimand",
    "estimator",
    "target",
    "family",
    "scale",
    "variance",
    "weights",
    "cluster",
    "strata",
    "frequency",
    "exposure",
    "cap",
    "treated",
    "missing",
    "trim",
    "level",
    "draws",
    "seed",
)


def run(arguments: argparse.Namespace) -> None:
    roles = [arguments.treatment, arguments.outcome]
    labels, numbers = (
        [name for role in kind if (name := getattr(arguments, role)) is not None]
        for kind in (("cluster", "strata"), ("weights", "frequency", "exposure", "propensity"))
    )

    def designs(columns: Collection[str]) -> list[Design]:
        more = (words for words in (arguments.outcome_model, arguments.covariates) if words)
        return [
            *_model(arguments, columns)._designs,
            *(Design((_terms(w, columns),)) for w in more),
        ]

    reading = Reading(
        known=roles,
        covariates=lambda columns: [n for d in designs(columns) for n in variables(d, columns)],
        coded=roles if arguments.treated is None else roles[1:],
        identifiers=labels,
        numbers=[arguments.outcome, *numbers],
        encoding=arguments.encoding,
        decimal=arguments.decimal,
        sheet=arguments.sheet,
    )
    data = read_table(arguments.file, reading)
    data = with_dates(data, [f for design in designs(data.columns) for f in design.parsed.factors])
    covariates = _terms(arguments.covariates, data.columns) if arguments.covariates else None
    outcome_model = (
        _terms(arguments.outcome_model, data.columns) if arguments.outcome_model else None
    )
    model = _model(arguments, data.columns)
    takes = as_estimator(arguments.estimator)._takes_outcome_model
    if outcome_model is None and takes and not model._cross_fitted:
        outcome_model = covariates
    if arguments.out is not None:
        _prepare_folder(arguments.out, arguments.file)
    options = {name: getattr(arguments, name) for name in _PASSED_ON}
    result = estimate(
        data,
        roles[0],
        roles[1],
        model,
        outcome_model=outcome_model,
        **options,
    )
    print(_as_json(result) if arguments.json else result.summary(), flush=True)
    if arguments.out is not None:
        _write(result, covariates, arguments.out)


def _terms(words: list[str], columns: Collection[str]) -> Terms:
    """Names stay names. Only a single argument that names no columns is a formula."""
    if len(words) > 1 and any("+" in word and word not in columns for word in words):
        raise DataError("Give either column names, or one whole formula in quotes.")
    if len(words) > 1 or words[0] in columns:
        return tuple(words)
    listed = tuple(name.strip() for name in words[0].split(","))
    return listed if len(listed) > 1 and "(" not in words[0] else words[0]


def _model(arguments: argparse.Namespace, columns: Collection[str]) -> ScoreModel:
    if arguments.propensity is not None:
        if arguments.method or arguments.candidate or arguments.option or arguments.ridge:
            raise DataError(
                "--propensity supplies the scores, so it cannot go with --method, "
                "--candidate, --option or --ridge."
            )
        return Supplied(arguments.propensity)
    name, fixed = METHODS[arguments.method or "logistic"]
    terms: Any
    ridge: dict[str, Any] = {} if arguments.ridge is None else {"ridge": arguments.ridge}
    if name in ("Integrated", "ModelAverage"):
        if not arguments.candidate:
            raise DataError(
                f"--method {arguments.method} needs its models: repeat --candidate TERMS."
            )
        terms = [models.GLM(_terms(words, columns), **ridge) for words in arguments.candidate]
        ridge = {}
    elif arguments.candidate:
        raise DataError("--candidate goes with --method integrated or model_average.")
    elif not arguments.covariates:
        raise DataError("Name the covariates with --covariates.")
    else:
        terms = _terms(arguments.covariates, columns)
    try:
        model: ScoreModel = getattr(models, name)(
            terms, **fixed | ridge | dict(map(_option, arguments.option))
        )
    except TypeError as error:
        raise DataError(str(error)) from None
    return model


def _option(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals:
        raise DataError(f"--option takes NAME=VALUE, such as dim=2, not {text!r}.")
    words = {"none": None, "true": True, "false": False}
    try:
        return name, words[value.lower()] if value.lower() in words else ast.literal_eval(value)
    except (ValueError, SyntaxError):
        return name, value


def _as_json(result: Result) -> str:
    record = result.to_frame().drop(columns=["ci_low", "ci_high"]).iloc[0].to_dict()
    record |= {
        "ci": result.ci,
        "removed": len(result.removed),
        "without_counterparts": len(result.without_counterparts),
        "notes": result._report().notes,
    }
    if result._learning:
        record["learners"] = result.learners.reset_index().to_dict("records")
    return json.dumps(record | {"p_value": result.p_value if result.se else None})


_OUTPUTS = ("result.csv", "weights.csv", "balance.csv")


def _prepare_folder(folder: Path, source: Path) -> None:
    """Fail before the analysis and not after it."""
    folder.mkdir(parents=True, exist_ok=True)
    if any((folder / name).exists() and (folder / name).samefile(source) for name in _OUTPUTS):
        raise DataError(f"--out would overwrite the data file {source}. Choose another folder.")


def _write(result: Result, covariates: Terms | None, folder: Path) -> None:
    rows = pd.concat(
        [
            result.propensity,
            result.weights,
            result.influence,
            result.removed.rename("removed"),
            result.without_counterparts.rename("without_counterparts"),
        ],
        axis=1,
    )
    tables = (result.to_frame(), rows.reset_index(), result.balance(covariates).reset_index())
    for name, table in zip(_OUTPUTS, tables, strict=True):
        write_csv(table, folder / name)
    save(result.plot_balance(covariates), folder / "balance.png")
    save(result.plot_overlap(), folder / "overlap.png")
    for name in result._model._figures:
        save(getattr(result, f"plot_{name}")(), folder / f"{name}.png")
    print(f"Tables and plots are in {folder}", file=sys.stderr)
