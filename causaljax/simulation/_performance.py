"""Performance measures and their Monte Carlo SEs (Morris, White and Crowther, Stat Med 2019)."""

import numpy as np

from causaljax.frames import Floats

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


@np.errstate(divide="ignore", invalid="ignore")
def measure(
    estimates: Floats, se: Floats, low: Floats, high: Floats, truth: float
) -> dict[str, float]:
    """Measure bias, spread and coverage over the successful replicates. What is unknown is NaN."""
    count, found = len(estimates), dict.fromkeys(MEASURES, np.nan)
    if not count:
        return found

    def mean_and_mcse(values: Floats) -> tuple[float, float]:
        return values.mean(), np.sqrt(np.sum((values - values.mean()) ** 2) / (count - 1) / count)

    found["mean"], mcse = mean_and_mcse(estimates)
    found |= {"median": np.median(estimates), "min": estimates.min(), "max": estimates.max()}
    found["sd"] = mcse * np.sqrt(count)
    # By the delta method; the usual SD / √(2(R − 1)) is far too small for heavy tails.
    found["sd_mcse"] = mean_and_mcse((estimates - found["mean"]) ** 2)[1] / (2 * found["sd"])
    found["bias"], found["bias_mcse"] = mean_and_mcse(estimates - truth)
    mse, mse_mcse = mean_and_mcse((estimates - truth) ** 2)
    found["rmse"], found["rmse_mcse"] = np.sqrt(mse), mse_mcse / (2 * np.sqrt(mse))
    found["mean_se"], found["mean_se_mcse"] = mean_and_mcse(se)
    for name, value, inside in (("coverage", truth, True), ("power", 0.0, False)):
        if np.isfinite(value) and not np.isnan(low).any():
            found[name] = share = np.mean(((low <= value) & (value <= high)) == inside)
            found[f"{name}_mcse"] = np.sqrt(share * (1 - share) / count)
    return found
