"""The models of who stays: to have an outcome, to reach the next step, or to the next period."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from causaljax._data import Data
from causaljax._errors import DataError, listing
from causaljax.core._certainty import TOLERATED
from causaljax.core._contract import unguarded
from causaljax.core._padding import ByRow, first_rows
from causaljax.core._status import Status, first_failure, nan_unless_ok
from causaljax.effects._censoring import censoring_weights
from causaljax.explanations._evidence import Evidence
from causaljax.models._composite import Composite
from causaljax.models._parametric import GLM
from causaljax.models._treatment import ScoreModel, TreatmentModel

_LEAVERS_A_COLUMN = 3  # with fewer, a failure is put down to their number


class CensoringFit(NamedTuple):
    """The model's `fit`, with the weights that `effects.censoring_weights` made from it."""

    fit: Any
    factor: ByRow
    lost: ByRow
    status: Array
    by_step: ByRow | None = None  # the part of the factor from each of a sequence of treatments


@dataclass(frozen=True, repr=False)
class Censoring(Composite):
    """One score model, fitted as if having an observed outcome were the treatment."""

    def _fit(self, data: Data, fits: dict[TreatmentModel, Any]) -> CensoringFit:
        assert data.observed is not None
        learned = data.learned and data.learned._replace(logit=data.learned.observed)
        return _fit_staying(self.parts[0], data._replace(t=data.observed, learned=learned))

    def _applied(self, fit: CensoringFit, data: Data) -> Data:
        """Return the data as a summary is to see it."""
        return data._replace(factor=fit.factor)

    def _unpadded(self, fit: CensoringFit, data: Data) -> CensoringFit:
        return first_rows(fit, len(data.t))._replace(fit=self.parts[0]._unpadded(fit.fit, data))

    def _failure(self, fit: CensoringFit, evidence: Evidence) -> str:
        if fit.fit.status:
            cause = self.parts[0]._failure(fit.fit, evidence.of_censoring())
            return f"In the censoring model, whose arms are the missing and the observed: {cause}"
        if fit.status == Status.SEPARATION:
            return (
                f"{self.describe_lost(fit, evidence)} That is more than {TOLERATED:.0%}. Merge "
                "such levels, remove those rows, or give the censoring model a ridge penalty."
            )
        return "The censoring model gives an observed outcome no chance of being observed."

    def describe_lost(self, fit: CensoringFit, evidence: Evidence) -> str:
        marks = evidence.of_censoring().one_sided(self._designs, fit.lost)[:5]
        cause = "; ".join(marks) or f"they are rows {listing(evidence.labels(fit.lost), 5)}"
        share = np.average(fit.lost, weights=evidence.data.weights)
        return (
            f"No observed outcome stands for {fit.lost.sum():,} rows, {share:.1%} of all: {cause}."
        )


def _fit_staying(model: TreatmentModel, data: Data) -> CensoringFit:
    fit = model._fit(data, {})
    factor, lost, status = unguarded(censoring_weights)(
        fit.logit, data.t, weights=data.weights, tolerated=data.tolerated
    )
    status = first_failure(fit.status, status)
    return CensoringFit(fit, nan_unless_ok(factor, status), lost, status)


def too_few_left(left: float, columns: int) -> str | None:
    if left >= _LEAVERS_A_COLUMN * columns:
        return None
    return (
        f"Only {left:,.0f} left before the end of follow-up, which is too few to fit the model of "
        "dropout. Use fewer terms, or leave out censoring=, since so few can make little bias."
    )


def _dropout_failure(where: str, status: Array) -> str:
    if status == Status.SEPARATION:
        return (
            f"The model of dropout {where} finds rows that are certain to leave, so that nobody "
            "stands for them. Merge such levels, use fewer terms, or give it a ridge penalty."
        )
    cause = Status(int(status)).message
    return f"The model of dropout {where} cannot be fitted: {cause}. Use fewer terms."


@dataclass(frozen=True, repr=False)
class BetweenSteps(Censoring):
    """A model of staying after each treatment, fitted to the rows that have had that treatment."""

    def _fit(self, data: Data, fits: dict[TreatmentModel, Any]) -> CensoringFit:
        assert data.present is not None
        assert data.observed is not None
        stays = [*data.present.T[1:], data.observed]
        each = tuple(
            _fit_staying(part, data._replace(t=t, weights=data.weights * present))
            for part, t, present in zip(self.parts, stays, data.present.T, strict=True)
        )
        by_step = jnp.stack([fit.factor for fit in each])
        lost = jnp.stack([fit.lost for fit in each]).any(axis=0)
        return CensoringFit(
            each,
            math.prod(by_step[1:], start=by_step[0]),
            lost,
            first_failure(*(f.status for f in each)),
            by_step,
        )

    def _applied(self, fit: CensoringFit, data: Data) -> Data:
        """Those who left have no later treatments, so they cannot inform the numerators."""
        return data._replace(factor=fit.factor, weights=data.weights * data.observed)  # type: ignore[operator]

    def _unpadded(self, fit: CensoringFit, data: Data) -> CensoringFit:
        return first_rows(fit, len(data.t))

    def _failure(self, fit: CensoringFit, evidence: Evidence) -> str:
        step, failed = next((k, own) for k, own in enumerate(fit.fit, 1) if own.status)
        return _dropout_failure(f"after step {step}", failed.status)


class PeriodsFit(NamedTuple):
    """The `factor` for seeing a row's event, and the `logit` of then having a next row."""

    factor: ByRow | None
    logit: ByRow | None
    lost: ByRow  # the rows that are certain to leave
    statuses: Array  # of those two models

    @property
    def status(self) -> Array:
        return first_failure(*self.statuses)


@dataclass(frozen=True, repr=False)
class BetweenPeriods(Composite):
    """One model, fitted apart for dropout before a period's event is seen and for dropout after."""

    def _fit(self, data: Data, fits: dict[TreatmentModel, Any]) -> PeriodsFit:
        (is_seen, goes_on), factor, logit = data.staying, None, None
        lost, statuses = jnp.zeros(len(data.t), bool), jnp.zeros(2, jnp.int32)
        if is_seen is not None:
            fit = self._fit_response(data, is_seen)
            factor, lost, statuses = fit.factor, fit.lost, statuses.at[0].set(fit.status)
        if goes_on is not None:
            fit = self._fit_response(data, goes_on)
            logit, lost, statuses = fit.fit, lost | fit.lost, statuses.at[1].set(fit.status)
        return PeriodsFit(factor, logit, lost, statuses)

    def _fit_response(self, data: Data, response: Array) -> CensoringFit:
        """Any share may be certain to leave, as all are at a known end of their follow-up."""
        weights, stays = data.weights * (response >= 0), jnp.asarray(response == 1, data.y.dtype)
        # In a replicate or a resample nobody may leave. Any response that can be fitted will do.
        all_stay = jnp.all((stays == 1) | (weights == 0))
        t = jnp.where(all_stay, jnp.cumsum(weights > 0) % 2, stays)
        fit = self.parts[0]._fit(data._replace(t=t, weights=weights), {})
        is_decided = all_stay | self._predicts_all(fit, data, stays, weights)
        logit = jnp.where(
            is_decided, jnp.where((weights > 0) & (stays == 0), -jnp.inf, jnp.inf), fit.logit
        )
        factor, lost, status = unguarded(censoring_weights)(
            logit, stays, weights=weights, tolerated=1
        )
        status = first_failure(jnp.where(is_decided, Status.OK, fit.status), status)
        return CensoringFit(logit, factor, lost, status)

    def _predicts_all(self, fit: Any, data: Data, stays: Array, weights: Array) -> Array | bool:
        """Whether a GLM has failed only because its terms say exactly who stays."""
        if not isinstance(self.parts[0], GLM):
            return False
        index = data.matrices[self._designs[0].key] @ fit.coef
        is_right = jnp.where(stays == 1, index > 0, index < 0) | (weights == 0)
        return (fit.status == Status.SEPARATION) & is_right.all()

    def _applied(self, fit: PeriodsFit, data: Data) -> Data:
        return data._replace(dropout=fit.logit, factor=fit.factor)

    def _unpadded(self, fit: PeriodsFit, data: Data) -> PeriodsFit:
        return first_rows(fit, len(data.t))

    def _failure(self, fit: PeriodsFit, evidence: Evidence) -> str:
        failed = int(np.flatnonzero(fit.statuses)[0])
        where = ("before a period's event is seen", "between periods")[failed]
        left = np.sum(np.asarray(evidence.data.staying[failed]) == 0)
        columns = sum(len(evidence.names(design)) for design in self._designs)
        return too_few_left(left, columns) or _dropout_failure(where, fit.statuses[failed])


def censoring_model(model: ScoreModel) -> ScoreModel:
    fitted = model._for_censoring()
    if fitted._facts.has_factor:
        raise DataError(f"{fitted._label} cannot be the censoring model. Use GLM or CBPS.")
    return fitted
