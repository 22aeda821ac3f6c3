"""The front door for multiply imputed data."""

from collections.abc import Iterable
from typing import Any

from causaljax._errors import DataError, listing
from causaljax.results import (
    Estimate,
    Estimates,
    Result,
    Stack,
    SurvivalResult,
    by_imputation,
    pool_estimates,
    pool_numbers,
)


def pool(results: Iterable[Any]) -> Any:
    """Combine one analysis of each imputed data set by Rubin's rules.

    Effects give one `Estimate`. Labelled estimates and survival results give their own kind, whose
    contrasts are pooled on the scale asked for. Intervals use Barnard and Rubin's t.
    """
    single = isinstance(results, Estimates) or not isinstance(results, Iterable)
    parts = [] if single else list(results.values() if isinstance(results, dict) else results)
    if len(parts) < 2:
        raise DataError("pool takes a list of two or more results, one for each imputed data set.")
    if not all(isinstance(p, Result | Estimate | Estimates | SurvivalResult) for p in parts):
        raise DataError("pool takes the results of analyses, such as those of cj.estimate.")
    numbers = [part._number if isinstance(part, Result) else part for part in parts]
    kinds = dict.fromkeys(f"{n._title}, at the level {n._level:g}" for n in numbers)
    if len(kinds) > 1 or len(set(map(type, numbers))) > 1:
        raise DataError(f"The results must estimate one thing, unlike: {'; '.join(kinds)}.")
    if len(arms := dict.fromkeys(map(_arms, parts))) > 1:
        raise DataError(
            f"The results must have the same arms in one order, unlike {listing(arms)}."
        )
    if isinstance(parts[0], SurvivalResult):
        samples = [sample for part in parts for sample in part._samples]
        return SurvivalResult(_weighting=by_imputation(parts), _samples=samples)
    if isinstance(parts[0], Estimates):
        return pool_estimates(parts)
    return pool_numbers(numbers, [part._report() for part in parts])


def _arms(result: Any) -> tuple[Any, ...]:
    """Where neither the title nor the labels give them."""
    if isinstance(result, SurvivalResult):
        return tuple(result._samples[0].arms.shown)
    while isinstance(result, Estimate | Estimates | Stack):
        if isinstance(result, Stack):
            result = next(iter(result.parts.values()))
        else:
            result = result._source if isinstance(result, Estimate) else result._weighting
    return result._levels if isinstance(result, Result) else ()
