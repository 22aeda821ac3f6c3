"""What a paper asks of a study's summary: a table of text, and a sample size."""

import math

import numpy as np
import pandas as pd
from scipy.special import log_ndtr, ndtri

from causaljax._errors import DataError, listing, warn
from causaljax.frames._columns import Floats
from causaljax.results._cells import decimals, fixed

_MOST_STEPS = 50


def as_text_table(summary: pd.DataFrame, keys: list[str], measures: list[str]) -> pd.DataFrame:
    def cell(value: float, mcse: float) -> str:
        digits = decimals(mcse) if mcse > 0 else 3
        return "" if math.isnan(value) else f"{fixed(value, digits)} ({fixed(mcse, digits)})"

    table = summary[keys].assign(
        **{name: list(map(cell, summary[name], summary[f"{name}_mcse"])) for name in measures}
    )
    if summary.failed.any():
        pairs = zip(summary.failed, summary.replicates, strict=True)
        table["failed"] = [f"{failed:,} of {total:,}" for failed, total in pairs]
    return table.set_index(keys)


def sample_sizes(summary: pd.DataFrame, keys: list[str], power: float) -> pd.DataFrame:
    if summary.n.nunique() < 2:
        raise DataError(
            "A sample size needs a study of two or more sizes, as in n=[200, 400, 800]."
        )
    records, outside = [], []
    for values, runs in summary.groupby(keys, sort=False):
        labels = dict(zip(keys, values, strict=True))
        counts = (runs.replicates - runs.failed).to_numpy(np.float64)
        roots, shares = np.sqrt(runs.n.to_numpy(np.float64)), runs.power.to_numpy(np.float64)
        is_null = "truth" in runs and (runs.truth == 0).all()  # its rejections are errors
        n, mcse = (math.nan, math.nan) if is_null else _inverted(roots, shares, counts, power)
        records.append(labels | {"n": np.ceil(n), "n_mcse": mcse})
        if not (is_null or runs.n.min() <= n <= runs.n.max()):
            outside.append(", ".join(f"{key} = {value}" for key, value in labels.items()))
    if outside:
        warn(
            f"For {listing(outside, 4)}, a power of {power:g} lies outside the sizes that were "
            "run. So n is an extrapolation, or NaN if the power does not rise. Run sizes on either "
            "side."
        )
    return pd.DataFrame(records)


@np.errstate(all="ignore")
def _inverted(roots: Floats, shares: Floats, counts: Floats, power: float) -> tuple[float, float]:
    """Fit Φ⁻¹(power) = a + b√n by Fisher's scoring, and solve for n, with the delta method's SE."""
    design, coef = np.column_stack([np.ones_like(roots), roots / roots.max()]), np.zeros(2)
    for _ in range(_MOST_STEPS):
        z = design @ coef
        log_density = -(z**2 + math.log(2 * math.pi)) / 2
        up, down = np.exp(log_density - log_ndtr(z)), np.exp(log_density - log_ndtr(-z))
        information = design.T * (counts * up * down) @ design
        if not np.isfinite(information).all() or np.linalg.cond(information) > 1e12:
            break  # the shares are all 0 or 1, or all but one are
        score = design.T @ (counts * (shares * up - (1 - shares) * down))
        coef = coef + (step := np.linalg.solve(information, score))
        if np.abs(step).max() < 1e-10:
            cov, root = np.linalg.inv(information), (ndtri(power) - coef[0]) / coef[1]
            if coef[1] < 2 * np.sqrt(cov[1, 1]) or root <= 0:
                break
            slopes = 2 * root * roots.max() ** 2 * np.array([1, root]) / coef[1]
            return float((root * roots.max()) ** 2), float(np.sqrt(slopes @ cov @ slopes))
    return math.nan, math.nan
