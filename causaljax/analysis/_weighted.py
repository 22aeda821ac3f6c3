"""What every result with row weights can show, whether its treatment is binary or not."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from causaljax.analysis._balance import covariates
from causaljax.analysis._columns import Floats
from causaljax.analysis._design import Encoder
from causaljax.analysis._prepare import Rows, complete_frame
from causaljax.analysis._report import Summarised
from causaljax.models._model import Model
from causaljax.models._terms import Design, Terms, freeze

BALANCE_LIMIT = 0.1


@dataclass(frozen=True, repr=False, eq=False)
class Weighted(Summarised):
    _rows: Rows
    _encoders: dict[str, Encoder]
    _model: Model
    _t: Floats
    _row_weights: Floats

    @property
    def n(self) -> int:
        """The number of rows used."""
        return len(self._rows)

    @property
    def weights(self) -> "pd.Series[float]":
        """Each row's weight, sampling weight included, on the data's index. Unused rows have 0."""
        return self._rows.series(self._row_weights, "weight", 0.0)

    @property
    def removed(self) -> "pd.Series[str]":
        """The rows that were left out, each with the reason."""
        reasons = np.full(len(self._rows.used), "", object)
        for reason, gone in self._rows.removed.items():
            reasons[gone] = reason
        return pd.Series(reasons, self._rows.source.index, str, "reason")[~self._rows.used]

    def _covariate_encoders(self) -> list[Encoder]:
        return [e for e in self._encoders.values() if e.design.role not in ("score", "curve")]

    def _fitted_covariates(self) -> Any:
        encoders = self._covariate_encoders()
        return covariates(encoders, self._rows.frame(e.design for e in encoders))

    def _covariates(self, extra: Terms | None) -> list[tuple[str, Floats]]:
        encoders = self._covariate_encoders()
        if extra is not None:
            encoders.append(Encoder(Design((freeze(extra, "extra"),))))
        return list(covariates(encoders, complete_frame(self._rows, [e.design for e in encoders])))

    def _row_facts(self) -> dict[str, str]:
        removed = [f"{gone.sum():,} with {reason}" for reason, gone in self._rows.removed.items()]
        facts = {
            "Rows": f"{self.n:,} used" + (f"; removed {', '.join(removed)}" if removed else "")
        }
        if self._rows.roles.weights is not None:
            facts["Sampling weights"] = str(self._rows.roles.weights)
        return facts
