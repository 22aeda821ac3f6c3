"""Arguments that many public functions share are documented once, and copied into their help."""

import inspect
import re
from collections.abc import Callable
from typing import Any, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])

_ARRAY_ARGUMENTS = """
    logit: The logit of each row's propensity score e. An infinite one marks a row that has no
        counterpart in the other arm.
    t: The treatment of each row, as 0 or 1.
    y: The outcome of each row.
    x: The (n, p) design matrix, which includes the intercept column.
    xs: A design matrix for each candidate model, each with its intercept column.
    weights: How many rows each row counts as. The default is one each.
    key: A JAX random key.
    arms: The number of arms, which `t` codes as 0, 1, and so on.
    estimand: "ATE", "ATT", "ATC", "ATO", "ATM", "ATEN", or a tilting function h(e).
    balance_for: The estimand under whose weights the arms are balanced. The default is the ATE.
    ridge: The penalty ridge/2 · Σ (SDⱼ βⱼ)² is added to the mean loss, where SDⱼ is the
        standard deviation of column j. It may be traced, as under `grad` or `vmap`.
    link: "logit", "probit" or "cloglog". Candidates may have a tuple, with one for each.
    constraint: None leaves the coefficients γ free, "box" keeps them within [0, 1], and "simplex"
        also makes them sum to one.
    criterion: The information criterion, "bic" or "aic".
    bandwidth: That of the Gaussian kernel, in standard deviations of the index. The default is
        1.5 n^(−1/(4 + q)) for q indices. It may be traced, as under `grad` or `vmap`. Under `jit`
        and `vmap`, one below 0.08, 0.36 or 0.55, for one to three indices, is then a failure.
    learners: The learners, whose predictions are integrated on the simplex.
    folds: The number of folds.
    family: The family of the outcome model: "gaussian", "binomial" or "poisson".
    scale: How the arms' means are compared: "difference", "log_risk_ratio", "log_odds_ratio" or
        "log_rate_ratio".
    exposure: Each row's time at risk. The means are then rates.
    cap: The quantile at which the weights are capped, such as 0.99.
    tolerated: The largest share of the target population that may lack counterparts, or
        predictions. A larger share is a failure.
    factor: A further weight for each row, such as that of `censoring_weights`. It does not change
        the target population. Where it is zero, y is ignored.
    predicted: In the place of `x`, the (control, treated) predictions on the link's scale, as
        (2, n). With an exposure, those of y and of the exposure, as (2, 2, n).
    target_weights: Weights that define the target population apart from `weights`, so that a
        variance can hold that population fixed.
    orthogonal: Set this if a variance holds the logits fixed, as with cross-fitting. The tilt is
        then h(e) + h′(e)(T − e), which an error in e moves only to second order.
    time: Each row's time to the event, or to the end of follow-up.
    event: 1 where that time is of the event, and 0 where it is censored.
    caliper: The largest distance between matched rows, in standard deviations of the logit.
    exact: A numeric label of each row's group, or (n, k) labels. Matches share all of them.
    cause: The kind of event whose risk is wanted.
    entry: Each row's time of entry. A row is at risk after its entry, and up to its own time.
    dropout: A `dropout_model`. Each row that is at risk at a time s is then weighted by the inverse
        of its probability of staying uncensored until s.
    times: The times at which to read the curves.
    extend: A time beyond an arm's follow-up is a failure unless its curve has reached zero. This
        extends each curve at its last value instead, as a bootstrap draw needs.
    cluster: A label of each row's cluster. Under `jit` it must be a number.
    strata: A label of each row's survey stratum. Under `jit` it must be a number.
    frequency: How many sampled rows each row stands for. `weights` must include it.
"""


def complete_arguments(function: Function, shared: str) -> Function:
    """List every argument under the docstring's "Args:", taking from `shared` those it lacks."""
    if function.__doc__ is None:  # under python -OO
        return function
    before, heading, rest = inspect.cleandoc(function.__doc__).partition("Returns:\n")
    before, _, own = before.partition("Args:\n")
    found = re.finditer(r"^    (\w+): .*(?:\n {8}.*)*", f"{shared}\n{own}", re.MULTILINE)
    entries = {entry[1]: entry[0] for entry in found}
    listed = [entries[name] for name in inspect.signature(function).parameters if name in entries]
    function.__doc__ = before + "\n".join(["Args:", *listed, "", heading]) + rest
    return function


def documented(function: Function) -> Function:
    """Complete the docstring of a public function of arrays."""
    return complete_arguments(function, _ARRAY_ARGUMENTS)
