"""Specifications from the command's flags."""

import argparse
import ast
from collections.abc import Collection
from typing import Any

from causaljax import models
from causaljax._errors import DataError
from causaljax.cli._arguments import METHODS
from causaljax.models import ScoreModel, Supplied, Terms


def terms_of(words: list[str], columns: Collection[str]) -> Terms:
    """Names stay names. Only a single argument that names no columns is a formula."""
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
    name, fixed = METHODS[arguments.method or "logistic"]
    terms: Any
    ridge: dict[str, Any] = {} if arguments.ridge is None else {"ridge": arguments.ridge}
    if name in ("Integrated", "ModelAverage"):
        if not arguments.candidate:
            raise DataError(
                f"--method {arguments.method} needs its models: repeat --candidate TERMS."
            )
        terms = [models.GLM(terms_of(words, columns), **ridge) for words in arguments.candidate]
        ridge = {}
    elif arguments.candidate:
        raise DataError("--candidate goes with --method integrated or model_average.")
    elif not covariates:
        raise DataError("Name the covariates with --covariates.")
    else:
        terms = terms_of(covariates, columns)
    try:
        model: ScoreModel = getattr(models, name)(
            terms, **fixed | ridge | dict(map(name_and_value, arguments.option))
        )
    except TypeError as error:
        raise DataError(str(error)) from None
    return model


def name_and_value(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals:
        raise DataError(f"--option and --regime take NAME=VALUE, such as dim=2, not {text!r}.")
    words = {"none": None, "true": True, "false": False}
    try:
        return name, words[value.lower()] if value.lower() in words else ast.literal_eval(value)
    except (ValueError, SyntaxError):
        return name, value
