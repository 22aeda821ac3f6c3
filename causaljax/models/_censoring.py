"""The model of which outcomes are observed."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from causaljax._data import Data, first_rows
from causaljax._errors import DataError, listing
from causaljax.core import TOLERATED, Status, first_failure, nan_unless_ok, unguarded
from causaljax.effects import censoring_weights
from causaljax.explanations import Evidence
from causaljax.models._composite import Composite
from causaljax.models._treatment import ScoreModel, TreatmentModel


class CensoringFit(NamedTuple):
    """The model's `fit`, with the weights that `effects.censoring_weights` made from it."""

    fit: Any
    factor: Array
    lost: Array
    status: Array


@dataclass(frozen=True, repr=False)
class Censoring(Composite):
    """One score model, fitted as if having an observed outcome were the treatment."""

    def _fit(self, data: Data, fits: dict[TreatmentModel, Any]) -> CensoringFit:
        assert data.observed is not None
        learned = data.learned and data.learned._replace(logit=data.learned.observed)
        fit = self.parts[0]._fit(data._replace(t=data.observed, learned=learned), {})
        factor, lost, status = unguarded(censoring_weights)(
            fit.logit, data.observed, weights=data.weights, tolerated=data.tolerated
        )
        status = first_failure(fit.status, status)
        return CensoringFit(fit, nan_unless_ok(factor, status), lost, status)

    def _unpadded(self, fit: Any, data: Data) -> Any:
        return first_rows(fit, len(data.t))._replace(fit=self.parts[0]._unpadded(fit.fit, data))

    def _failure(self, fit: Any, evidence: Evidence) -> str:
        if fit.fit.status:
            cause = self.parts[0]._failure(fit.fit, evidence.of_censoring())
            return f"In the censoring model, whose arms are the missing and the observed: {cause}"
        if fit.status == Status.SEPARATION:
            return (
                f"{self.describe_lost(fit, evidence)} That is more than {TOLERATED:.0%}. Merge "
                "such levels, remove those rows, or give the censoring model a ridge penalty."
            )
        return "The censoring model gives an observed outcome no chance of being observed."

    def describe_lost(self, fit: Any, evidence: Evidence) -> str:
        marks = evidence.of_censoring().one_sided(self._designs, fit.lost)[:5]
        cause = "; ".join(marks) or f"they are rows {listing(evidence.labels(fit.lost), 5)}"
        share = np.average(fit.lost, weights=evidence.data.weights)
        return (
            f"No observed outcome stands for {fit.lost.sum():,} rows, {share:.1%} of all: {cause}."
        )


def censoring_model(model: ScoreModel) -> Censoring:
    fitted = model._for_censoring()
    if fitted._facts.has_factor:
        raise DataError(f"{fitted._label} cannot be the censoring model. Use GLM or CBPS.")
    return Censoring((fitted,))
