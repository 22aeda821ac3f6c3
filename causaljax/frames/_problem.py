"""The input boundary: every analysis gets its arrays from here."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from causaljax._errors import DataError, listing, warn
from causaljax.frames._columns import Floats, as_numbers
from causaljax.frames._covariates import covariates
from causaljax.frames._design import Encoder
from causaljax.frames._roles import code_clusters, code_weights
from causaljax.frames._rows import Rows
from causaljax.models import Data, Design


@dataclass(frozen=True, kw_only=True)
class Problem:
    """Rows as `data` for the pipeline, with the way back from its arrays to the user's names."""

    rows: Rows
    encoders: dict[str, Encoder]
    data: Data
    t: Floats
    weights: Floats
    clusters: NDArray[np.intp] | None

    @property
    def cells(self) -> int:
        return sum(matrix.size for matrix in self.data.matrices.values())

    def names(self, design: Design) -> list[str]:
        return self.encoders[design.key].names

    def labels(self, rows: Any) -> list[Any]:
        return self.rows.labels(rows)

    def one_sided(self, designs: Iterable[Design]) -> list[str]:
        """Factor levels, and values of two-valued columns, that only one arm has."""
        encoders = [self.encoders[design.key] for design in designs if design.role != "score"]
        found = []
        for name, column in covariates(encoders, self.rows.frame(e.design for e in encoders)):
            low, high = column.min(), column.max()
            if low == high or not np.all((column == low) | (column == high)):
                continue
            is_level = name.endswith("]")
            for value in (high,) if is_level else (high, low):
                arms = self.t[column == value]
                if arms.min() == arms.max():
                    label = name if is_level else f"{name} = {value:g}"
                    arm = "treated" if arms[0] else "control"
                    found.append(f"{label} occurs only in the {arm} arm ({len(arms):,} rows)")
        return found

    def check_arms(self) -> None:
        """A lone row, or cluster, equals its arm's mean, so its variance would look like zero."""
        units, unit = (
            (np.arange(len(self.t)), "row") if self.clusters is None else (self.clusters, "cluster")
        )
        for arm, name in enumerate(("control", "treated")):
            if np.ptp(units[self.t == arm]) == 0:
                raise DataError(
                    f"The {name} arm has only one {unit}, so no variance can be estimated."
                )


def pose(rows: Rows, designs: Sequence[Design], t: Floats, y: Floats) -> Problem:
    encoders, matrices = _encode(rows, designs)
    weights, roles = _sampling_weights(rows), rows.roles
    clusters = None if roles.cluster is None else code_clusters(rows.raw(roles.cluster))
    arrays: dict[str, Any] = {
        "matrices": matrices,
        "t": t,
        "y": y,
        "weights": weights,
        "clusters": clusters,
    }
    data = jax.device_put(Data(**arrays))
    return Problem(rows=rows, encoders=encoders, data=data, t=t, weights=weights, clusters=clusters)


def _sampling_weights(rows: Rows) -> Floats:
    """With mean one, so that their scale reaches no criterion or bandwidth."""
    if rows.roles.weights is None:
        return np.ones(len(rows))
    weights = code_weights(rows.raw(rows.roles.weights))
    weights = weights / weights.max()
    return np.asarray(weights / weights.mean())


def _encode(rows: Rows, designs: Sequence[Design]) -> tuple[dict[str, Encoder], dict[str, Floats]]:
    """Each design's encoder and matrix, by key. Redundant columns are dropped with a warning."""
    frame = rows.frame(designs)
    encoders = {design.key: Encoder(design) for design in designs}
    for design in designs:
        if design.role == "score":
            name = design.terms[0][0]
            frame[name] = _probabilities(rows, name)
    matrices = {key: encoder.fit(frame) for key, encoder in encoders.items()}
    if dropped := dict.fromkeys(name for encoder in encoders.values() for name in encoder.dropped):
        warn(
            f"Dropped {listing(dropped)}: constant, or a linear combination of earlier columns. "
            "The fit is that of the remaining columns."
        )
    return encoders, matrices


def _probabilities(rows: Rows, name: Any) -> Floats:
    scores = as_numbers(rows.column(name), "propensity column")
    if (outside := (scores < 0) | (scores > 1)).any():
        raise DataError(
            f"The scores in {name!r} lie outside [0, 1] in rows "
            f"{listing(rows.labels(outside))}. To "
            "use the column as a covariate, wrap it in a model, as in cj.GLM(['name'])."
        )
    return scores
