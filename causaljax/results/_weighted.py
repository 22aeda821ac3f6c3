"""What every result with row weights can show, whether its treatment is binary or not."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from causaljax.frames import Encoder, Floats, Problem, Rows, complete_frame, covariates
from causaljax.models import Design, Terms, freeze
from causaljax.results._report import Summarised


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Weighted(Summarised):
    _rows: Rows
    _encoders: dict[str, Encoder]
    _t: Floats
    _sampling_weights: Floats
    _row_weights: Floats

    @classmethod
    def _of(cls, problem: Problem, **fields: Any) -> Self:
        """A result keeps the user's frame, and not the matrices."""
        return cls(
            _rows=problem.rows,
            _encoders=problem.encoders,
            _t=problem.t,
            _sampling_weights=problem.weights,
            **fields,
        )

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
