"""Quantiles of the time to an event, such as the median survival."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from causaljax._errors import NoEstimateError, listing
from causaljax.frames._columns import Floats, Mask
from causaljax.pipeline._survival import QUANTILE
from causaljax.results._estimate import Estimate, LimitKind
from causaljax.results._estimated import Quantity
from causaljax.results._follow_up import FollowUp, pointwise
from causaljax.results._labelled import Estimates
from causaljax.results._report import Note, Report

_SLACK = 1e-10  # by which rounding may leave a risk short of the share that it reaches


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Quantiles(Estimates):
    """Each arm's interval inverts that of its curve. A quantile that is not reached is infinite."""

    _limits: Floats  # (2, arms)

    @property
    def se(self) -> "pd.Series[float]":
        """The standard errors, by label. A quantile that is not reached has none."""
        return super().se.where(np.isfinite(self._values))

    def _hypothesis(self) -> Floats:
        self._check_reached(list(range(len(self._values))))
        return super()._hypothesis()

    def _check_reached(self, places: list[int]) -> None:
        if labels := self._labels[places][np.isinf(self._values[places])].tolist():
            raise NoEstimateError(
                f"The quantile is not reached under {listing(labels)}, so it cannot be compared. "
                "Compare a lower one, or use risk() or rmst()."
            )

    def _one(self, at: int, against: int | None = None, scale: str = "difference") -> Estimate:
        if against is not None:
            self._check_reached([against, at])
            return super()._one(at, against, scale)
        finite = replace(self, _values=np.where(np.isinf(self._values), 1, self._values))
        low, high = self._limits[:, at]
        one = Estimates._one(finite, at)._with_limits(low, high, LimitKind.INVERTED)
        if np.isfinite(self._values[at]):
            return one
        return replace(one, estimate=np.inf, se=np.nan, p_value=np.nan, _notes=self._notes)

    @property
    def _notes(self) -> tuple[Note, ...]:
        if not np.isinf(self._limits).any():
            return ()
        return (Note("inf stands for a time that is not reached within follow-up."),)

    def _design(self) -> Report:
        design = super()._design()
        return design._replace(notes=(*self._notes, *design.notes))


def quantiles_of(sample: FollowUp, share: float) -> Quantiles:
    order = list(sample.arms.order)
    times = np.unique(sample.cohort.time[sample.cohort.event == 1])
    risk = _as_risk(sample, sample.curves(times, sample.drawn))
    is_reached = risk[-1] >= share - _SLACK
    unreached = tuple(np.array(order)[~is_reached].tolist())
    summary = replace(sample.summary, measures=QUANTILE, unreached=unreached)
    values, uncertainty = sample.rerun(summary, np.array([share]))
    shift = partial(np.add, sample.origin)  # a ratio's refits must count from the user's origin too
    return Quantiles(
        _weighting=sample.weighting,
        _estimated=sample.estimated(Quantity.QUANTILE, share),
        _labels=sample.arms.shown,
        _values=np.where(is_reached, shift(values[order]), np.inf),
        _uncertainty=uncertainty.at(order).of(shift, np.eye(len(order))),
        _level=sample.level,
        _facts=sample.facts,
        _limits=shift(_inverted(sample, times, risk, share)),
    )


def _as_risk(sample: FollowUp, curves: Floats) -> Floats:
    return curves if sample.drawn == "risk" else 1 - curves


def _inverted(sample: FollowUp, times: Floats, risk: Floats, share: float) -> Floats:
    """Find the first times at which the upper and the lower limit of each risk reach the share.

    The curves are known at all the `times`, but their limits are costly. So each round predicts
    where they cross from those found so far, and finds them there, until the crossings are known.
    """
    places, size = np.arange(len(times)), sample.band_size
    is_known, reach = np.zeros(len(times), bool), np.zeros((2, *risk.shape))
    crossings = _first(risk[None] >= share - _SLACK).repeat(2, axis=0)
    while not is_known[(near := np.clip(crossings[..., None] - [0, 1], 0, places[-1]))].all():
        distance = np.min([np.abs(places - place) for place in np.unique(near)], axis=0)
        wanted = max(size, np.sum(~is_known & (distance == 0)))
        new = np.argsort(np.where(is_known, np.inf, distance))[:wanted]
        value, _, *limits = pointwise([sample], times[new], sample.drawn)
        low, high = np.sort(_as_risk(sample, np.stack(limits)) - _as_risk(sample, value), axis=0)
        reach[:, new], is_known[new] = (high, low), True
        expected = np.apply_along_axis(
            lambda known: np.interp(places, places[is_known], known), 1, reach[:, is_known]
        )
        crossings = _first(risk[None] + expected >= share - _SLACK)
    low, high = np.append(times, np.inf)[crossings]
    return np.stack([np.minimum(low, sample.ends), np.where(high <= sample.limits, high, np.inf)])


def _first(reaches: Mask) -> NDArray[Any]:
    """The first place along the middle axis that is true, or else one beyond the last."""
    return np.where(reaches.any(axis=1), reaches.argmax(axis=1), reaches.shape[1])
