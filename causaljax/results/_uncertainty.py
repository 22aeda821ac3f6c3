"""A variance, and the intervals and p-values that follow from it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from causaljax._errors import check_between
from causaljax.frames import Floats


@dataclass(frozen=True, kw_only=True)
class Uncertainty:
    """For a vector of k estimates: `cov` is (k, k), `influence` (n, k) and `draws` (draws, k)."""

    variance: str
    cov: Floats
    influence: Floats
    draws: Floats | None
    clusters: int | None

    @property
    def se(self) -> Floats:
        return np.sqrt(np.diagonal(self.cov))

    def describe(self) -> str:
        text = {
            "sandwich": "sandwich, with the scores' estimation",
            "fixed": "sandwich, with the scores held fixed",
        }.get(self.variance, "bootstrap")
        if self.draws is not None:
            failed = np.isnan(self.draws).any(axis=1).sum()
            text += f" of {len(self.draws):,} draws, {failed:,} failed"
        return text + (f"; {self.clusters:,} clusters" if self.clusters else "")


def check_level(level: float) -> None:
    check_between("level", level, 0, 1)


def interval(estimate: Any, se: Any, level: float) -> tuple[Any, Any]:
    half_width = ndtri((1 + level) / 2) * se
    return estimate - half_width, estimate + half_width


@np.errstate(divide="ignore", invalid="ignore")
def p_value(estimate: Any, se: Any) -> Floats:
    return np.asarray(2 * ndtr(-np.abs(np.divide(estimate, se))))
