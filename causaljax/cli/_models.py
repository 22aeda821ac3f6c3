"""The models that the command's flags specify, and the columns that those need from the file."""

import argparse
import ast
from collections.abc import Callable, Collection, Mapping
from typing import Any

import pandas as pd

from causaljax import models
from causaljax._errors import DataError, check_choice, listing
from causaljax.cli._arguments import METHODS
from causaljax.formulas._terms import Design, Terms
from causaljax.frames._design import variables
from causaljax.models._supplied import Supplied
from causaljax.models._treatment import ScoreModel
from causaljax.pipeline._strategy import Strategy
from causaljax.readers._dates import with_dates
from causaljax.readers._request import Request
from causaljax.readers._table import read_table


def terms_of(words: list[str], columns: Collection[str]) -> Terms:
    """Read the words as column names. A single word that names no column is read as a formula."""
    if len(words) > 1 and any("+" in word and word not in columns for word in words):
        raise DataError("Give either column names, or one whole formula in quotes.")
    if len(words) > 1 or words[0] in columns:
        return tuple(words)
    listed = tuple(name.strip() for name in words[0].split(","))
    return listed if len(listed) > 1 and "(" not in words[0] else words[0]


def model_of(
    arguments: argparse.Namespace, covariates: list[str] | None, columns: Collection[str]
) -> ScoreModel:
    if arguments.propensity is not None:
        if arguments.method or arguments.candidate or arguments.option or arguments.ridge:
            raise DataError(
                "--propensity supplies the scores, so it cannot go with --method, "
                "--candidate, --option or --ridge."
            )
        return Supplied(arguments.propensity)
    options = {option: _literal(text) for option, text in map(_pair, arguments.option)}
    ridge = {} if arguments.ridge is None else {"ridge": arguments.ridge}
    method = arguments.method or "logistic"
    return named_model(method, covariates, arguments.candidate, columns, ridge, options)


def named_model(
    method: str,
    covariates: list[str] | None,
    candidates: list[list[str]] | None,
    columns: Collection[str],
    ridge: Mapping[str, Any] = {},
    options: Mapping[str, Any] = {},
) -> ScoreModel:
    """Build one of the `METHODS`. An ensemble passes its `ridge` on to its candidates."""
    name, fixed = METHODS[method]
    terms: Any
    if name in ("Integrated", "ModelAverage"):
        if not candidates:
            raise DataError(f"--method {method} needs its models: repeat --candidate TERMS.")
        terms = [models.GLM(terms_of(words, columns), **ridge) for words in candidates]
        ridge = {}
    elif candidates:
        raise DataError("--candidate goes with --method integrated or model_average.")
    elif not covariates:
        raise DataError("Name the covariates with --covariates.")
    else:
        terms = terms_of(covariates, columns)
    try:
        model: ScoreModel = getattr(models, name)(terms, **{**fixed, **ridge, **options})
    except TypeError as error:
        raise DataError(str(error)) from None
    return model


def regimes_of(given: list[list[str]], data: pd.DataFrame) -> pd.DataFrame:
    """Parse the --regime flags. A value is kept as text if its column holds that text."""

    def value(name: str, text: str) -> Any:
        return text if name in data and text in set(data[name].unique()) else _literal(text, text)

    regimes = [{name: value(name, text) for name, text in map(_pair, pairs)} for pairs in given]
    names = dict.fromkeys(name for regime in regimes for name in regime)
    if absent := [name for name in names if not all(name in regime for regime in regimes)]:
        raise DataError(f"Each --regime needs a value of {listing(absent)}.")
    return pd.DataFrame(regimes)


def strategies_of(arguments: argparse.Namespace) -> dict[str, Strategy]:
    given, natural = arguments.strategy or [], arguments.natural_course
    prescribed: dict[str, str | None] = dict(map(_pair, given))
    if len(prescribed) < len(given) or natural in prescribed:
        raise DataError("Each strategy needs a name of its own.")
    graces = _by_strategy("--grace", arguments.grace, prescribed)
    excuses = _by_strategy("--excused", arguments.excused, prescribed)
    if natural is not None:
        prescribed[natural] = None
    return {
        name: Strategy(treatment, _literal(graces.get(name, "0")), excuses.get(name))
        for name, treatment in prescribed.items()
    }


def _by_strategy(flag: str, given: list[str] | None, names: Collection[str]) -> dict[str, str]:
    values = dict(map(_pair, given or []))
    if len(values) < len(given or []):
        raise DataError(f"{flag} names a strategy twice.")
    for name in values:
        check_choice(f"The name in {flag}", name, names)
    return values


def _pair(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals:
        raise DataError(
            f"Write {text!r} as NAME=VALUE, as in --option dim=2, --strategy never=0 or "
            "--grace soon=3."
        )
    return name, value


def _literal(text: str, none: Any = None) -> Any:
    words = {"none": none, "true": True, "false": False}
    try:
        return words[text.lower()] if text.lower() in words else ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return text


def read_data(
    arguments: argparse.Namespace, designs: Callable[[Collection[str]], list[Design]], **roles: Any
) -> pd.DataFrame:
    """`designs` lists the models' terms, given the file's columns. `roles` are a `Request`'s."""
    request = Request(
        covariates=lambda columns: [n for d in designs(columns) for n in variables(d, columns)],
        **{name: getattr(arguments, name) for name in ("encoding", "decimal", "sheet")},
        **roles,
    )
    data = read_table(arguments.file, request)
    return with_dates(data, [f for design in designs(data.columns) for f in design.parsed.factors])
