"""The specification of a Cox model, of dropout or of the outcome."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from causaljax._data import Data
from causaljax._errors import ConvergenceError
from causaljax.core._contract import unguarded
from causaljax.core._status import Status
from causaljax.effects._dropout import dropout_model
from causaljax.explanations._evidence import Evidence
from causaljax.formulas._terms import Design, Terms, freeze
from causaljax.models._censoring import too_few_left
from causaljax.models._facts import Facts
from causaljax.models._treatment import TreatmentModel


@dataclass(frozen=True, repr=False)
class Cox(TreatmentModel):
    """A Cox proportional hazards model, for `survival`.

    As `censoring` it is one model of the time to dropout, and may use the treatment. As
    `outcome_model` it is fitted within each arm, and so may not.

    Args:
        terms: The covariates, as the right side of a formula or a list of column names.
    """

    terms: Terms

    _label = "Cox model"
    _own_facts = Facts(wide_as=50)

    def __post_init__(self) -> None:
        self._set("terms", freeze(self.terms))

    @property
    def _designs(self) -> tuple[Design, ...]:
        return (Design((self.terms,)),)

    def _fit(self, data: Data, fits: dict[TreatmentModel, Any]) -> Any:
        assert data.event is not None
        x = data.matrices[self._designs[0].key]
        return unguarded(dropout_model)(x, data.y, data.event, weights=data.weights)

    def _applied(self, fit: Any, data: Data) -> Data:
        return data._replace(dropout=fit)

    def _check_enough_left(self, evidence: Evidence) -> None:
        """Those who are censored when the last rows are do not inform it."""
        time, event = np.asarray(evidence.data.y), np.asarray(evidence.data.event)
        left = np.sum((event == 0) & (time < time.max()))
        if cause := too_few_left(left, len(evidence.names(self._designs[0]))):
            raise ConvergenceError(cause)

    def _failure(self, fit: Any, evidence: Evidence) -> str:
        self._check_enough_left(evidence)
        return (
            f"The Cox model of dropout cannot be fitted: {Status(int(fit.status)).message}. There "
            "may be too few censored rows for its terms."
        )
