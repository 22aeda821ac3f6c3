"""Table 1 of a paper: the arms' characteristics at baseline, before and after weighting."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from causaljax._errors import DataError
from causaljax.diagnostics._balance import RowWeights, effective_size, mean_differences
from causaljax.formulas._terms import Design, Terms, freeze
from causaljax.frames._characteristics import Characteristic, characteristics
from causaljax.frames._columns import Floats, tidy_levels
from causaljax.results._cells import as_count, decimals, fixed
from causaljax.results._weighting import Baseline, Group, Weighting

_SHARE, _MEAN, _MEDIAN = "n (%)", "mean (SD)", "median (quartiles)"
_STAGES = ("before", "after")


class _Variable(NamedTuple):
    """One row of the table, with its values in each imputation. They are NaN where missing."""

    label: str
    statistic: str
    values: list[Floats]
    remark: str = ""


def baseline_table(
    imputations: Sequence[Weighting],
    terms: Terms | None,
    medians: Terms | bool | None,
    extra: Terms | None = None,
) -> pd.DataFrame:
    """Describe one analysis. Each number is the mean of those in the `imputations`."""
    if not imputations[0].has_groups:
        raise DataError(
            "Table 1 describes the arms of one treatment, and this analysis is of a dose or of "
            "several treatments. Use balance()."
        )
    baselines = [_baseline_of(each) for each in imputations]
    more = [] if extra is None else [Design((freeze(extra, "extra"),))]
    each = [characteristics(b.rows, [*b.designs, *more], terms, medians) for b in baselines]
    variables = [row for copies in zip(*each, strict=True) for row in _rows_of(copies)]
    differences = np.mean(
        [_differences(baseline, variables, k) for k, baseline in enumerate(baselines)], axis=0
    )
    labels, rows = [], []
    for label, statistic, by_stage in _sizes(baselines):
        labels.append(label)
        rows.append([statistic, *_by_column(by_stage, ["", ""], baselines[0])])
    for variable, smd in zip(variables, differences, strict=True):
        cells = _by_column(_cells(variable, baselines), [fixed(d, 3) for d in smd], baselines[0])
        labels.append(variable.label)
        statistic = variable.statistic
        if baselines[0].rows.roles.weights is not None and statistic == _SHARE:
            statistic = "n (weighted %)"
        rows.append([statistic + variable.remark, *cells])
    columns = ["Statistic", *_headings(baselines[0])]
    table = pd.DataFrame(rows, pd.Index(labels, name="Characteristic"), columns)
    return table if imputations[0].has_weights else table.iloc[:, : (1 + len(columns)) // 2]


def _baseline_of(weighting: Weighting) -> Baseline:
    baseline, unit = weighting.baseline(), weighting.unit
    groups = [g._replace(before=g.before / unit, after=g.after / unit) for g in baseline.groups]
    return baseline._replace(groups=groups)


def _headings(baseline: Baseline) -> list[str]:
    names, how = [group.name for group in baseline.groups], baseline.adjustment
    smd = "Largest |SMD|"
    if len(names) == 2:
        smd = f"SMD of {baseline.groups[1].level} vs {baseline.groups[0].level}"
    by_stage = [[f"{name}, {stage} {how}" for name in names] for stage in _STAGES]
    return _by_column(by_stage, [f"{smd}, {stage} {how}" for stage in _STAGES], baseline)


def _by_column(by_stage: list[list[str]], smd: list[str], baseline: Baseline) -> list[str]:
    """Put each stage's difference after its groups. A single strategy has none."""
    (before, after), has_smd = by_stage, len(baseline.groups) > 1
    return [*before, smd[0], *after, smd[1]] if has_smd else [*before, *after]


@np.errstate(invalid="ignore")
def _sizes(baselines: list[Baseline]) -> Iterator[tuple[str, str, list[list[str]]]]:
    def of(group: Group, weights: Floats) -> list[float]:
        counts = group.counts
        return [counts[weights != 0].sum(), weights.sum(), effective_size(weights, counts)]

    sizes = np.mean(
        [[[of(g, getattr(g, stage)) for g in b.groups] for stage in _STAGES] for b in baselines], 0
    )
    for k, label in enumerate(("Size", "Sum of weights", "Effective size")):
        yield label, "n", [[as_count(size) for size in stage] for stage in sizes[..., k]]


def _rows_of(copies: Sequence[Characteristic]) -> Iterator[_Variable]:
    """Yield the rows of one characteristic, which has a copy in each imputation."""
    label, _, by_median = copies[0]
    columns = [copy.values for copy in copies]
    missing = [column.isna().to_numpy() for column in columns]

    def indicators(level: object) -> list[Floats]:
        pairs = zip(columns, missing, strict=True)
        return [np.where(gaps, np.nan, column.isin([level])) for column, gaps in pairs]

    if isinstance(columns[0].dtype, pd.CategoricalDtype):
        for level in dict.fromkeys(v for column in columns for v in column.cat.categories):
            yield _Variable(f"{label}: {level}", _SHARE, indicators(level))
    else:
        values = [column.to_numpy(float) for column in columns]
        levels = pd.concat(columns).dropna().unique()
        if len(levels) <= 2 and set(levels) <= {0, 1}:
            yield _Variable(label, _SHARE, values, " with 1")
        elif len(levels) == 2 and not by_median:
            for level in tidy_levels(sorted(levels)):
                yield _Variable(f"{label}: {level}", _SHARE, indicators(level))
        else:
            yield _Variable(label, _MEDIAN if by_median else _MEAN, values)
    if any(gaps.any() for gaps in missing):
        yield _Variable(f"{label} (missing)", _SHARE, [gaps.astype(float) for gaps in missing])


def _differences(baseline: Baseline, variables: list[_Variable], copy: int) -> Floats:
    """Return the standardised differences before and after, as (variables, 2)."""
    by_pair = []
    for pair in itertools.combinations(range(len(baseline.groups)), 2):
        first, second = (baseline.groups[k] for k in pair)
        positions = np.append(first.positions, second.positions)
        weights = [np.append(getattr(first, n), getattr(second, n)) for n in (*_STAGES, "counts")]
        t = np.repeat([0.0, 1], [len(first.positions), len(second.positions)])
        columns = ((each.label, each.values[copy][positions]) for each in variables)
        focal = pair.index(baseline.focal) if baseline.focal in pair else None
        table = mean_differences(columns, RowWeights(t, *weights), focal)
        by_pair.append(table[["smd_before", "smd_after"]].to_numpy(float))
    if len(by_pair) == 1:
        return by_pair[0]
    return np.fmax.reduce(np.abs([np.full((len(variables), 2), np.nan), *by_pair]))


def _cells(variable: _Variable, baselines: list[Baseline]) -> list[list[str]]:
    """Write the statistic of each group, before and after."""
    by_copy = [
        [[_statistics(variable, values, g, stage) for g in baseline.groups] for stage in _STAGES]
        for baseline, values in zip(baselines, variable.values, strict=True)
    ]
    spread = np.nanstd(variable.values[0])
    if variable.statistic == _MEDIAN:
        spread = np.ptp(np.nanquantile(variable.values[0], [0.25, 0.75])) or spread
    digits = max(1, decimals(float(spread)))

    def text(numbers: Floats) -> str:
        if np.isnan(numbers[0]):
            return ""
        if variable.statistic == _SHARE:
            return f"{as_count(numbers[1])} ({numbers[0]:.1%})"
        centre, *spread = (fixed(number, digits) for number in numbers)
        return f"{centre} ({' to '.join(spread)})" if all(spread) else centre

    return [[text(numbers) for numbers in stage] for stage in np.mean(by_copy, axis=0)]


@np.errstate(divide="ignore", invalid="ignore")
def _statistics(variable: _Variable, values: Floats, group: Group, stage: str) -> Floats:
    """Compute a share and a count, a mean and an SD, or a median and its quartiles."""
    values, weights, counts = values[group.positions], getattr(group, stage), group.counts
    if not (used := ~np.isnan(values) & (weights != 0)).any():
        return np.full(3 if variable.statistic == _MEDIAN else 2, np.nan)
    values, weights, counts = values[used], weights[used], counts[used]
    shares = weights / weights.sum()
    if variable.statistic == _MEDIAN:
        return _quantiles(values, shares, np.array([0.5, 0.25, 0.75]))
    mean = shares @ values
    if variable.statistic == _SHARE:
        return np.array([mean, values @ (counts if stage == "before" else weights)])
    variance = shares @ (values - mean) ** 2 / (1 - 1 / effective_size(weights, counts))
    return np.array([mean, np.sqrt(variance)])


def _quantiles(values: Floats, shares: Floats, wanted: Floats) -> Floats:
    """Invert the distribution function, and take the middle of a stretch where it is flat."""
    order = np.argsort(values)
    reached = np.maximum.accumulate(np.cumsum(shares[order]))  # some weights may be negative
    low, high = (values[order[np.searchsorted(reached, wanted + gap)]] for gap in (-1e-10, 1e-10))
    return (low + high) / 2
