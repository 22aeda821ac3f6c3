"""Pooling the analyses of multiply imputed data."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any

from causaljax._errors import DataError, listing
from causaljax.analysis._imputations import check_imputations
from causaljax.results._collection import ByColumns, Collection
from causaljax.results._estimate import Estimate
from causaljax.results._estimated import TreatedAndControl
from causaljax.results._labelled import Estimates
from causaljax.results._pooled import pool_estimates, pool_numbers
from causaljax.results._stack import by_imputation
from causaljax.results._survival import SurvivalResult


def pool(results: Iterable[Any]) -> Any:
    """Combine one analysis of each imputed data set by Rubin's rules.

    Intervals use the t distribution, with the degrees of freedom of Barnard and Rubin.

    Args:
        results: The result of the same analysis of each imputed data set.

    Returns:
        One `Estimate`, if the results are single effects. From those of `estimate` it also has the
        `means`, the tables and the diagnostics. Labelled estimates and survival results give a
        result of their own kind, whose contrasts are pooled on the scale that is asked for.
    """
    parts = []
    if isinstance(results, dict):
        parts = list(results.values())
    elif isinstance(results, Iterable) and not isinstance(results, Estimates | Collection):
        parts = list(results)
    if len(parts) < 2:
        raise DataError("pool takes a list of two or more results, one for each imputed data set.")
    if all(isinstance(part, ByColumns) and part._by == parts[0]._by for part in parts):
        return ByColumns({name: pool([part[name] for part in parts]) for name in parts[0]._by})
    if not all(isinstance(p, Estimate | Estimates | SurvivalResult) for p in parts):
        raise DataError("pool takes the results of analyses, such as those of cj.estimate.")
    _check_one_thing(parts)
    check_imputations([part._weighting.first for part in parts])
    if isinstance(parts[0], SurvivalResult):
        samples = [sample for part in parts for sample in part._samples]
        weighting = by_imputation(part._weighting for part in parts)
        return SurvivalResult(_weighting=weighting, _samples=samples)
    if isinstance(parts[0], Estimates):
        return pool_estimates(parts)
    return pool_numbers(parts, [part._report() for part in parts])


def _check_one_thing(parts: Sequence[Estimate | Estimates | SurvivalResult]) -> None:
    first = parts[0]
    classes = {Estimate if isinstance(part, Estimate) else type(part) for part in parts}
    agree = (part._estimated.pools_with(first._estimated) for part in parts)
    if len(classes) > 1 or not all(agree) or any(part._level != first._level for part in parts):
        kinds = dict.fromkeys(f"{p._estimated.title}, at the level {p._level:g}" for p in parts)
        raise DataError(f"The results must estimate one thing, unlike: {'; '.join(kinds)}.")
    if len(arms := dict.fromkeys(map(_arms, parts))) > 1:
        raise DataError(
            f"The results must have the same arms in one order, unlike {listing(arms)}."
        )


def _arms(result: Estimate | Estimates | SurvivalResult) -> tuple[Hashable, ...]:
    """Return the levels of the arms, for a result whose title and labels do not show them."""
    if isinstance(result, SurvivalResult):
        return tuple(result._samples[0].arms.shown)
    if isinstance(result._estimated.by, TreatedAndControl):
        return result._estimated.labels[::-1]
    return ()
