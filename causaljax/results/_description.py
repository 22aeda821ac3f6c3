"""The lines of a summary that describe the rows, the models and the weights."""

import numpy as np
import pandas as pd

from causaljax._errors import listing, number
from causaljax.models._cross_fit import share_text
from causaljax.results._adherence import Adherence
from causaljax.results._cells import as_count, one_under_another
from causaljax.results._stack import Diagnostics
from causaljax.results._weighting import Weighting, measures_in


def describe_weights(weighting: Weighting) -> dict[str, str]:
    model = weighting.solved.pipeline.model
    if not weighting.has_weights:
        return {"Statistic": model._label, **describe_rows(weighting)}
    facts = {"Propensity": model._label, **describe_learners(weighting), **describe_rows(weighting)}
    if isinstance(weighting, Adherence):
        facts |= weighting.describe()
    elif (arms := weighting.arms) is None:
        facts["Effective size"] = f"{weighting.ess:,.1f}"
    else:
        facts |= {arms.names[arm]: describe_arm(weighting, arm) for arm in arms.order}
    if weighting.alone.any():
        facts["No counterparts"] = f"{weighting.alone.sum():,} rows"
    return facts | describe_matches(weighting) | describe_balance(weighting)


def describe_roughness(weighting: Weighting) -> dict[str, str]:
    """Say why a user's own model or statistic has no sandwich variance, if a trial showed that."""
    reason = getattr(weighting.solved.pipeline.model, "_roughness", "")
    return {"No sandwich": reason} if reason else {}


def describe_matches(weighting: Weighting) -> dict[str, str]:
    if (unmatched := weighting.unmatched) is None:
        return {}
    found, (t, _, after, counts) = weighting.solved.found, weighting.row_weights
    names = weighting.treatments[0].coded.names
    used = [f"{counts[(t == arm) & (after > 0)].sum():,.0f} with {names[arm]}" for arm in (1, 0)]
    how = "with replacement" if found.sets is None else f"in {found.sets.max():,} sets"
    facts = {"Matched": f"{' and '.join(used)}, {how}"}
    if unmatched.any():
        lost, kept = counts[unmatched].sum(), counts[found.target > 0].sum()
        facts["Unmatched"] = (
            f"{lost:,.0f} of {lost + kept:,.0f} rows found no match, so the target population is "
            f"the {kept:,.0f} that did"
        )
    return facts


def describe_arm(weighting: Weighting, arm: int) -> str:
    rows = weighting.treatments[0].rows
    count, size = rows.counts[rows.t == arm].sum(), rows.size(rows.after, arm)
    text = f"{count:,.0f} rows, effective size {size:,.1f}"
    negative = rows.counts[(rows.t == arm) & (rows.after < 0)].sum()
    if negative and weighting.solved.pipeline.model._facts.user_code:
        text += f". The weight is negative in {negative:,.0f}, so the estimate extrapolates"
    return text


def describe_balance(weighting: Weighting) -> dict[str, str]:
    table = weighting.differences
    headings = {"smd": "Largest |SMD|", "correlation": "Largest |correlation|"}
    measures = measures_in(table) if len(table) else []
    return {headings[measure]: describe_imbalance(weighting, measure) for measure in measures}


def describe_imbalance(weighting: Weighting, measure: str) -> str:
    table = weighting.differences
    before, after = (table[f"{measure}_{when}"].abs().max() for when in ("before", "after"))
    how = "weighting" if weighting.unmatched is None else "matching"
    return f"{before:.3f} before {how}, {after:.3f} after"


def describe_learners(weighting: Weighting) -> dict[str, str]:
    """Describe each cross-fitted model, except a score of two arms, which describes itself."""
    return {
        f"{weighting.name_of(each).capitalize()} model": (
            f"cross-fitted, {each.by.folds} folds: {share_text(each.names, each.combined.shares)}"
        )
        for each in weighting.solved.problem.learning
        if not each.of_two_arms
    }


def describe_rows(weighting: Weighting) -> dict[str, str]:
    solved, rows = weighting.solved, weighting.rows
    removed = [f"{gone.sum():,} with {reason}" for reason, gone in rows.removed.items()]
    facts = {
        "Rows": f"{solved.problem.survey.counts.sum():,.0f} used"
        + (f"; removed {', '.join(removed)}" if removed else "")
    }
    named = {
        "Frequency": rows.roles.frequency,
        "Sampling weights": rows.roles.weights,
        "Strata": rows.roles.strata,
        "Entry": rows.roles.entry,
        "Exposure": rows.roles.exposure,
    }
    facts |= {label: str(name) for label, name in named.items() if name is not None}
    timed = (name for name in (rows.roles.outcome, rows.roles.exposure) if name is not None)
    if durations := [name for name in timed if rows.is_duration(name)]:
        facts["Unit of time"] = f"days, for {listing(durations)}"
    if (censoring := solved.pipeline.censoring) is not None and rows.roles.event is not None:
        facts["Censoring"] = f"weights for dropout, from a {censoring._label}"
    elif censoring is not None:
        missing = solved.problem.survey.counts[~solved.problem.observed].sum()
        facts["Censoring"] = (
            f"{censoring._label}: {missing:,.0f} outcomes are missing, and the others have "
            f"weights up to {number(solved.output.censoring_fit.factor.max())}"
        )
    if (cap := solved.analysis.cap) is not None:
        facts["Cap"] = f"weights capped at their {cap:g} quantile, which changes the target"
    return facts


def rows_left_out(weighting: Diagnostics) -> pd.DataFrame:
    """Count the rows that each step of an analysis left out, as the mean over any imputations."""
    tables = {}
    for names, imputations in weighting.samples().items():
        gone = pd.DataFrame(map(_steps, imputations)).fillna(0).mean()
        given = float(np.mean([len(each.rows.used) for each in imputations]))
        rows = [["", as_count(given)]]
        rows += [
            [as_count(n), as_count(given - total)]
            for n, total in zip(gone, gone.cumsum(), strict=True)
        ]
        steps = pd.Index(["In the data", *gone.index], name="Step")
        tables[names] = pd.DataFrame(rows, steps, ["Rows left out", "Rows that remain"])
    return one_under_another(tables)


def _steps(weighting: Weighting) -> dict[str, int]:
    steps = {f"With {reason}": gone.sum() for reason, gone in weighting.rows.removed.items()}
    if weighting.unmatched is not None:
        steps["Not matched"] = np.sum(weighting.solved.found.row_weights == 0)
    elif isinstance(weighting, Adherence):
        steps["Following no strategy"] = np.sum(~weighting.solved.found.row_weights.any(axis=0))
    return steps
