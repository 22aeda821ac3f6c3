"""Intervals and p-values: normal, t, and score limits where events are few."""

from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc, logit, ndtr, ndtri, stdtr, stdtrit

from causaljax._errors import DataError, check_between
from causaljax.frames import Floats

FEW_EVENTS = 10
_LINKS: dict[str, Any] = {"difference": np.positive, "log_odds_ratio": logit}


def link_of(scale: str) -> Any:
    return _LINKS.get(scale, np.log)


def link_slope(scale: str, means: Floats) -> Floats:
    if scale == "difference":
        return np.ones_like(means)
    return 1 / (means * (1 - means) if scale == "log_odds_ratio" else means)


def check_level(level: float) -> None:
    check_between("level", level, 0, 1)


def critical_value(level: float, degrees: Any = np.inf) -> Any:
    tail = (1 + level) / 2
    return np.where(np.isinf(degrees), ndtri(tail), stdtrit(degrees, tail))


def interval(estimate: Any, se: Any, level: float, degrees: Any = np.inf) -> tuple[Any, Any]:
    half_width = critical_value(level, degrees) * se
    return estimate - half_width, estimate + half_width


@np.errstate(divide="ignore", invalid="ignore")
def p_value(estimate: Any, se: Any, degrees: float = np.inf) -> Floats:
    statistic = -np.abs(np.divide(estimate, se))
    return np.asarray(2 * (ndtr(statistic) if np.isinf(degrees) else stdtr(degrees, statistic)))


def wald_test(values: Floats, cov: Floats, degrees: float) -> "pd.Series[float]":
    """That all the values are zero: chi-squared, or with finite `degrees` F, times their number."""
    sd, count = np.sqrt(np.diagonal(cov)), len(values)
    if not (np.all(sd > 0) and np.linalg.eigvalsh(cov / np.outer(sd, sd))[0] > 1e-10):
        raise DataError(
            f"There is no joint test: the variance of its {count} contrasts is singular. Some "
            "follow from the others, or there are too few clusters or events. Test them one at a "
            "time."
        )
    statistic = values / sd @ np.linalg.solve(cov / np.outer(sd, sd), values / sd)
    p = chdtrc(count, statistic) if np.isinf(degrees) else fdtrc(count, degrees, statistic / count)
    return pd.Series([statistic, count, p], ["statistic", "df", "p_value"], name="test")


class Events(NamedTuple):
    """Two arms' risks or rates, as `kind` is "binomial" or "poisson", and their effective sizes.

    The arms lie along the last axis.
    """

    kind: str
    scale: str
    means: Floats
    sizes: Floats

    @np.errstate(divide="ignore", invalid="ignore")
    def allowing_for(self, se: Any) -> Self:
        """With sizes small enough to imply this standard error, if they imply less.

        Both arms share that design effect, since one with no events cannot show its own.
        """
        means = np.clip(self.means, 0, 1 if self.kind == "binomial" else None)
        variances = means * (1 - means if self.kind == "binomial" else 1) / self.sizes
        variances *= np.square(link_slope(self.scale, means))
        implied = variances.sum(axis=-1)
        effect = np.where(implied > 1e-12 * np.sum(self.sizes**-2.0, -1), se**2 / implied, 1)
        return self._replace(sizes=self.sizes / np.fmax(effect, 1)[..., None])

    @classmethod
    def of_one_arm(cls, kind: str, means: Floats, sizes: Floats) -> Self:
        """Against a zero that is known exactly."""
        return cls(
            kind,
            "difference",
            np.stack([0 * means, means], -1),
            np.stack([np.inf + sizes, sizes], -1),
        )

    @property
    @np.errstate(invalid="ignore")
    def few(self) -> Any:
        rarer = np.minimum(self.means, 1 - self.means) if self.kind == "binomial" else self.means
        return np.any(rarer * self.sizes < FEW_EVENTS, axis=-1)

    @np.errstate(divide="ignore", invalid="ignore")
    def limits(self, z: Any) -> tuple[Any, Any]:
        """Each arm's score limits, Wilson's for a risk, combined as in Newcombe's method 10."""
        binomial, link = self.kind == "binomial", link_of(self.scale)
        mean, pull = (
            np.clip(self.means, 0, 1 if binomial else None),
            np.square(z)[..., None] / self.sizes,
        )
        spread = np.sqrt(pull * mean * (1 - binomial * mean) + pull**2 / 4)
        low, high = ((mean + pull / 2 + s) / (1 + binomial * pull) for s in (-spread, spread))
        centre = link(self.means)
        down, up = np.maximum(centre - link(low), 0), np.maximum(link(high) - centre, 0)
        estimate = centre[..., 1] - centre[..., 0]
        return estimate - np.hypot(down[..., 1], up[..., 0]), estimate + np.hypot(
            up[..., 1], down[..., 0]
        )

    def p_value(self, degrees: float) -> float:
        """The level at which the interval first reaches no effect."""
        inside, outside = 40.0, 0.0
        for _ in range(60):
            z = (inside + outside) / 2
            low, high = self.limits(np.array(z))
            inside, outside = (z, outside) if low <= 0 <= high else (inside, z)
        return float(p_value(inside, 1.0, degrees))
