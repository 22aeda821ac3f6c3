"""The subcommands that analyse a data file. Each calls the function of the same name."""

import argparse
import inspect
from collections.abc import Callable, Collection
from typing import Any

import pandas as pd

from causaljax import analysis
from causaljax._errors import DataError, about
from causaljax.cli._models import model_of, read_data, strategies_of, terms_of
from causaljax.cli._output import prepare_folder, show
from causaljax.formulas._terms import Design, Terms
from causaljax.models._cox import Cox
from causaljax.models._cross_fit import CrossFit
from causaljax.models._parametric import GLM
from causaljax.models._treatment import ScoreModel
from causaljax.pipeline._estimators import Matching, as_estimator


def run(arguments: argparse.Namespace) -> None:
    if arguments.gamma and arguments.imputation:
        raise DataError("--gamma does not go with --imputation: bounds are not pooled.")
    data = _read(arguments)
    function = getattr(analysis, arguments.command.replace("-", "_"))
    given = vars(arguments) | _specifications(arguments, data.columns)
    options = {
        name: given[name] for name in inspect.signature(function).parameters if name in given
    }
    if arguments.out is not None:
        prepare_folder(arguments.out, arguments.file)
    if arguments.imputation is None:
        parts = {None: function(data, **options)}
    else:
        parts = {}
        if data[arguments.imputation].isna().any():
            raise DataError(f"Some rows have no value of {arguments.imputation!r}.")
        for label, one in data.groupby(arguments.imputation, sort=False):
            with about(f"Imputation {label}"):
                parts[label] = function(one, **options)
    covariates = arguments.covariates and terms_of(arguments.covariates, data.columns)
    show(analysis.pool(parts) if None not in parts else parts[None], parts, covariates, arguments)


def _steps(arguments: argparse.Namespace) -> list[tuple[str, list[str] | None]]:
    """Pair each treatment with the covariates of its propensity model."""
    if arguments.step is None and arguments.treatment is not None:
        return [(arguments.treatment, arguments.covariates)]
    single = arguments.treatment, arguments.covariates, arguments.propensity, arguments.candidate
    if arguments.step is None or any(single):
        raise DataError("Give either --treatment with its model, or --step for each treatment.")
    return [(name, words or ["1"]) for name, *words in arguments.step]


def _models(arguments: argparse.Namespace, columns: Collection[str]) -> list[ScoreModel]:
    return [model_of(arguments, words, columns) for _, words in _steps(arguments)]


def _read(arguments: argparse.Namespace) -> pd.DataFrame:
    def named(*roles: str) -> list[str]:
        return [name for role in roles if (name := getattr(arguments, role)) is not None]

    def designs(columns: Collection[str]) -> list[Design]:
        more = [arguments.outcome_model, arguments.covariates, arguments.censoring, named("model")]
        strategies = strategies_of(arguments).values()
        rules = [name for each in strategies for name in (each.treatment, each.excused)]
        more += [*(arguments.dropout or []), [rule for rule in rules if rule in columns]]
        own = (design for model in _models(arguments, columns) for design in model._designs)
        return [*own, *(Design((terms_of(words, columns),)) for words in more if words)]

    treatments, outcomes = [name for name, _ in _steps(arguments)], named("outcome", "event")
    coded = list(treatments) if arguments.treated is None else []
    if not (arguments.cause or arguments.censored):
        coded += outcomes
    return read_data(
        arguments,
        designs,
        known=[
            *treatments,
            *outcomes,
            *named("time", "entry", "period", "by"),
            *(arguments.exact or ()),
        ],
        coded=coded,
        identifiers=named("cluster", "strata", "imputation", "id"),
        numbers=named(
            "outcome", "time", "entry", "period", "weights", "frequency", "exposure", "propensity"
        ),
    )


def _specifications(arguments: argparse.Namespace, columns: Collection[str]) -> dict[str, Any]:
    """Build the arguments, such as models, that are more than the value of one flag."""
    models, names = _models(arguments, columns), [name for name, _ in _steps(arguments)]
    specified: dict[str, Any] = {"treatment": names, "propensity": models}
    if arguments.step is None:
        specified = {name: value[0] for name, value in specified.items()}
    cross_fitted, outcome_model = models[0]._facts.cross_fitted, arguments.outcome_model
    named = arguments.estimator not in (None, "auto")
    takes_one = arguments.odds or (named and as_estimator(arguments.estimator)._takes("x"))
    if takes_one and not cross_fitted:
        outcome_model = outcome_model or arguments.covariates
    specified["outcome_model"] = outcome_model and terms_of(outcome_model, columns)
    specified["model"] = arguments.model and terms_of([arguments.model], columns)
    if arguments.censoring:
        kind: Callable[[Terms], object] = CrossFit if cross_fitted else GLM
        if arguments.command == "survival":
            kind = Cox
        specified["censoring"] = kind(terms_of(arguments.censoring, columns))
    if arguments.dropout:
        if arguments.censoring:
            raise DataError("Give either --censoring, or --dropout for each step.")
        specified["censoring"] = [GLM(terms_of(words, columns)) for words in arguments.dropout]
    specified["estimator"] = _estimator(arguments)
    specified["strategies"] = strategies_of(arguments)
    for name in ("cause", "censored"):
        if len(values := getattr(arguments, name) or []) == 1:
            specified[name] = values[0]
    return specified


def _estimator(arguments: argparse.Namespace) -> Any:
    """Any flag of matching chooses that estimator."""
    given = {
        n: v for n in ("matches", "caliper", "exact") if (v := getattr(arguments, n)) is not None
    }
    if not (given or arguments.no_replace):
        return arguments.estimator
    if arguments.estimator not in ("auto", "matching"):
        raise DataError(f"The flags of matching do not go with --estimator {arguments.estimator}.")
    return Matching(**given, replace=not arguments.no_replace)
