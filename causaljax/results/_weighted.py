"""What every result with row weights can show, whether its treatment is binary or not."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from causaljax.frames import Encoder, Floats, Problem, Rows, complete_frame, covariates
from causaljax.models import Design, Learning, Terms, freeze
from causaljax.results._balance import Weightings
from causaljax.results._report import Summarised


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Weighted(Summarised):
    _rows: Rows
    _encoders: dict[str, Encoder]
    _weightings: Weightings
    _learning: tuple[Learning, ...]
    _cap: float | None
    _warnings: tuple[str, ...]  # those that only the problem's arrays could show

    @classmethod
    def _of(cls, problem: Problem, row_weights: Floats, **fields: Any) -> Self:
        """A result keeps the user's frame, and not the matrices."""
        weightings = Weightings(
            problem.t, problem.survey.weights, row_weights, problem.survey.counts
        )
        return cls(
            _rows=problem.rows,
            _encoders=problem.encoders,
            _weightings=weightings,
            _learning=problem.learning,
            **fields,
        )

    @property
    def n(self) -> int:
        """The number of rows used, each counted by its frequency."""
        return int(self._weightings.counts.sum())

    @property
    def weights(self) -> "pd.Series[float]":
        """Each row's weight, sampling weight included, on the data's index. Unused rows have 0."""
        return self._rows.series(self._weightings.after, "weight", 0.0)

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
        roles = self._rows.roles
        named = {
            "Frequency": roles.frequency,
            "Sampling weights": roles.weights,
            "Strata": roles.strata,
            "Exposure": roles.exposure,
        }
        facts |= {label: str(name) for label, name in named.items() if name is not None}
        if self._cap is not None:
            facts["Cap"] = (
                f"weights capped at their {self._cap:g} quantile, which changes the target"
            )
        return facts
