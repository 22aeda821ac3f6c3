"""Intervals and p-values: normal, t, and score limits where events are few."""

from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import logit, ndtr, ndtri, stdtr, stdtrit

from causaljax._errors import check_between
from causaljax.frames import Floats

FEW_EVENTS = 10
_LINKS: dict[str, Any] = {"difference": np.positive, "log_odds_ratio": logit}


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
        if self.scale != "difference":
            variances /= np.square(means * (1 - means if self.scale == "log_odds_ratio" else 1))
        implied = variances.sum(axis=-1)
        effect = np.where(implied > 1e-12 * np.sum(self.sizes**-2.0, -1), se**2 / implied, 1)
        return self._replace(sizes=self.sizes / np.fmax(effect, 1)[..., None])

    @property
    def few(self) -> Any:
        rarer = np.minimum(self.means, 1 - self.means) if self.kind == "binomial" else self.means
        return np.any(rarer * self.sizes < FEW_EVENTS, axis=-1)

    @np.errstate(divide="ignore", invalid="ignore")
    def limits(self, z: Any) -> tuple[Any, Any]:
        """Each arm's score limits, Wilson's for a risk, combined as in Newcombe's method 10."""
        binomial, link = self.kind == "binomial", _LINKS.get(self.scale, np.log)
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
