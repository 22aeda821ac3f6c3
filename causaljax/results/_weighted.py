"""What every result with row weights can show, whether its treatment is binary or not."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import pandas as pd

from causaljax._errors import Record, current_record
from causaljax.frames import Encoder, Floats, Problem, Rows, complete_frame, covariates, variables
from causaljax.models import Design, Learning, Terms, freeze, share_text
from causaljax.results._balance import Weightings
from causaljax.results._report import Summarised


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Weighted(Summarised):
    _rows: Rows
    _encoders: dict[str, Encoder]
    _weightings: Weightings
    _learning: tuple[Learning, ...]
    _cap: float | None
    _censoring: str | None = None  # how missing outcomes were weighted for
    _warnings: tuple[str, ...]  # those that only the problem's arrays could show

    _record: Record = field(default_factory=current_record)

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
        return self._rows.reasons()

    @property
    def learners(self) -> pd.DataFrame:
        """Each cross-fitted model's learners, with their `share` and their held-out `loss`.

        That is the mean log loss, squared error or Poisson deviance.
        """
        tables = {
            self._learned_name(each): pd.DataFrame(
                {"share": each.found.shares, "loss": each.found.losses}, each.names
            )
            for each in self._cross_fitted("learners")
        }
        return pd.concat(tables, names=["model", "learner"])

    def _records(self) -> list[Record]:
        return [self._record]

    def _covariate_encoders(self) -> list[Encoder]:
        """Not those of a censoring model that holds the treatment, which no weights balance."""
        columns, treatment = self._rows.source.columns, self._rows.roles.treatment
        return [
            e
            for e in self._encoders.values()
            if e.design.role not in ("score", "curve")
            and treatment not in variables(e.design, columns)
        ]

    def _fitted_covariates(self) -> Any:
        encoders = self._covariate_encoders()
        return covariates(encoders, self._rows.frame(e.design for e in encoders))

    def _covariates(
        self, extra: Terms | None, designs: Sequence[Design] | None = None
    ) -> list[tuple[str, Floats]]:
        encoders = self._covariate_encoders()
        if designs is not None:
            encoders = [self._encoders[d.key] for d in designs if d.role != "score"]
        if extra is not None:
            encoders.append(Encoder(Design((freeze(extra, "extra"),))))
        return list(covariates(encoders, complete_frame(self._rows, [e.design for e in encoders])))

    def _cross_fitted(self, part: str) -> Any:
        if not self._learning:
            raise AttributeError(f"Nothing was cross-fitted, so there are no {part}.")
        return self._learning

    def _learned_name(self, learning: Learning) -> str:
        return learning.what

    def _outcome_facts(self) -> dict[str, str]:
        return {
            f"{self._learned_name(each).capitalize()} model": (
                f"cross-fitted, {each.by.folds} folds: {share_text(each.names, each.found.shares)}"
            )
            for each in self._learning
            if not each.of_two_arms
        }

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
        if self._censoring is not None:
            facts["Censoring"] = self._censoring
        if self._cap is not None:
            facts["Cap"] = (
                f"weights capped at their {self._cap:g} quantile, which changes the target"
            )
        return facts
