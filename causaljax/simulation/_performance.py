"""Performance measures and their Monte Carlo SEs (Morris, White and Crowther, Stat Med 2019)."""

from typing import Any, NamedTuple

import numpy as np

from causaljax.frames._columns import Floats

MEASURES = (
    "mean",
    "sd",
    "median",
    "min",
    "max",
    "bias",
    "rmse",
    "mean_se",
    "coverage",
    "power",
    "bias_mcse",
    "sd_mcse",
    "rmse_mcse",
    "mean_se_mcse",
    "coverage_mcse",
    "power_mcse",
)


COMPARED = ("bias", "sd", "rmse", "mean_se", "coverage", "power")
SHARES = ("coverage", "power")


class Successes(NamedTuple):
    """One cell's successful replicates. `truth` has an entry for each, which is NaN if unknown."""

    replicate: Any
    estimate: Floats
    se: Floats
    low: Floats
    high: Floats
    truth: Floats

    def among(self, replicates: Any) -> "Successes":
        rows = np.isin(self.replicate, replicates)
        return Successes(*(values[rows] for values in self))


def _linearised(successes: Successes) -> dict[str, tuple[float, Floats]]:
    """Return each measure, and the values whose mean varies as it does, by the delta method.

    For the SD, the usual SD / √(2(R − 1)) would be far too small with heavy tails.
    """
    _, estimates, se, low, high, truth = successes
    errors = estimates - truth
    spread = errors if np.ptp(truth) > 0 else estimates  # about each replicate's own truth
    squares = (spread - spread.mean()) ** 2
    sd, rmse = np.sqrt(squares.sum() / (len(squares) - 1)), np.sqrt(np.mean(errors**2))
    unknown = np.nan if np.isnan(low).any() else 0.0
    means = {
        "bias": errors,
        "mean_se": se,
        "coverage": ((low <= truth) & (truth <= high)) + unknown + 0 * truth,
        "power": ((low > 0) | (high < 0)) + unknown,
    }
    roots = {"sd": (sd, squares / (2 * sd)), "rmse": (rmse, errors**2 / (2 * rmse))}
    return roots | {name: (values.mean(), values) for name, values in means.items()}


def _mcse(values: Floats, lost: int = 1) -> float:
    return np.sqrt(np.sum((values - values.mean()) ** 2) / (len(values) - lost) / len(values))


@np.errstate(divide="ignore", invalid="ignore")
def measure(successes: Successes, truth_mcse: float) -> dict[str, float]:
    """Measure bias, spread and coverage. What is unknown is NaN."""
    record, estimates = dict.fromkeys(MEASURES, np.nan), successes.estimate
    if not len(estimates):
        return record
    record |= {"mean": estimates.mean(), "median": np.median(estimates)}
    record |= {"min": estimates.min(), "max": estimates.max()}
    for name, (value, terms) in _linearised(successes).items():
        record[name], record[f"{name}_mcse"] = value, _mcse(terms, name not in SHARES)
    record["bias_mcse"] = np.hypot(record["bias_mcse"], truth_mcse)
    return record


@np.errstate(divide="ignore", invalid="ignore")
def paired_differences(first: Successes, second: Successes) -> dict[str, float]:
    """Subtract each measure of `second` from that of `first`, where both succeeded."""
    both = np.intersect1d(first.replicate, second.replicate)
    record = {f"{name}{end}": np.nan for name in COMPARED for end in ("", "_mcse")}
    if len(both):
        ours, theirs = _linearised(first.among(both)), _linearised(second.among(both))
        for name in COMPARED:
            record[name] = ours[name][0] - theirs[name][0]
            record[f"{name}_mcse"] = _mcse(ours[name][1] - theirs[name][1])
    return {"replicates": len(both)} | record
