"""Pooling the analyses of multiply imputed data."""

from collections.abc import Iterable
from typing import Any

from causaljax._errors import DataError, listing
from causaljax.analysis._imputations import check_imputations
from causaljax.pipeline import Contrast
from causaljax.results import (
    Estimate,
    Estimates,
    Result,
    Stack,
    SurvivalResult,
    Weighting,
    by_imputation,
    pool_estimates,
    pool_numbers,
)


def pool(results: Iterable[Any]) -> Any:
    """Combine one analysis of each imputed data set by Rubin's rules.

    Intervals use the t distribution, with the degrees of freedom of Barnard and Rubin.

    Args:
        results: The result of the same analysis of each imputed data set.

    Returns:
        One `Estimate`, if the results are single effects. Labelled estimates and survival results
        give a result of their own kind, whose contrasts are pooled on the scale that is asked for.
    """
    single = isinstance(results, Estimates) or not isinstance(results, Iterable)
    parts = [] if single else list(results.values() if isinstance(results, dict) else results)
    if len(parts) < 2:
        raise DataError("pool takes a list of two or more results, one for each imputed data set.")
    if not all(isinstance(p, Estimate | Estimates | SurvivalResult) for p in parts):
        raise DataError("pool takes the results of analyses, such as those of cj.estimate.")
    kinds = dict.fromkeys(f"{n._title}, at the level {n._level:g}" for n in parts)
    classes = {Estimate if isinstance(part, Result) else type(part) for part in parts}
    if len(kinds) > 1 or len(classes) > 1:
        raise DataError(f"The results must estimate one thing, unlike: {'; '.join(kinds)}.")
    if len(arms := dict.fromkeys(map(_arms, parts))) > 1:
        raise DataError(
            f"The results must have the same arms in one order, unlike {listing(arms)}."
        )
    check_imputations([_weighting_of(part) for part in parts])
    if isinstance(parts[0], SurvivalResult):
        samples = [sample for part in parts for sample in part._samples]
        return SurvivalResult(_weighting=by_imputation(parts), _samples=samples)
    if isinstance(parts[0], Estimates):
        return pool_estimates(parts)
    return pool_numbers(parts, [part._report() for part in parts])


def _arms(result: Any) -> tuple[Any, ...]:
    """Return the levels of the arms, for a result whose title and labels do not show them."""
    if isinstance(result, SurvivalResult):
        return tuple(result._samples[0].arms.shown)
    weighting = _weighting_of(result)
    is_effect = type(weighting.solved.pipeline.summary) is Contrast
    return weighting.treatments[0].coded.levels if is_effect else ()


def _weighting_of(result: Any) -> Weighting:
    """Return the weighting of a result, or that of its first subgroup."""
    while not isinstance(result, Weighting):
        result = (
            next(iter(result.parts.values())) if isinstance(result, Stack) else result._weighting
        )
    return result
