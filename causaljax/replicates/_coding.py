"""From the columns that a scenario draws to the arrays that an analysis sees."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp

from causaljax._data import Data
from causaljax.formulas import Design
from causaljax.frames import Levels, Roles, build_matrix, drawn_column
from causaljax.inference import _as_sampling
from causaljax.replicates._scenario import Columns


@dataclass(frozen=True, kw_only=True)
class Coding:
    """How some methods read a replicate's columns. Methods with equal codings share their data."""

    roles: Roles
    treated: int | None  # the arm that is recoded as 1
    in_steps: bool  # whether `t` has a column for each treatment, as a marginal model needs
    censored: bool  # whether a model allows for outcomes that are NaN
    points: tuple[float, ...] | None  # the times or odds
    required: tuple[str, ...]  # with missing="drop", a row that is NaN in any of these is left out

    def data(self, columns: Columns, designs: Iterable[Design], levels: Levels) -> Data:
        columns, complete = self._complete_rows(columns)
        given = {
            role: drawn_column(columns, name)
            for role, name in vars(self.roles).items()
            if name is not None and role != "earlier"
        }
        t, y = given["treatment"], given["outcome"]
        if self.in_steps:
            t = jnp.stack([columns[name] for name in self.roles.treatments], axis=1)
        elif self.treated is not None:
            t = jnp.where(t == self.treated, 1, jnp.where(t == 1, self.treated, t))
        observed = 1.0 - jnp.isnan(y) if self.censored else None
        weights = given.get("frequency", jnp.ones_like(y)) * complete
        if (each := given.get("weights")) is not None:
            weights *= each / jnp.average(each, weights=weights * (each > 0))
        return Data(
            matrices={d.key: build_matrix(d, columns, levels) for d in sorted(designs, key=repr)},
            t=t,
            y=y if observed is None else jnp.where(observed == 1, y, 0),
            weights=weights,
            sampling=_as_sampling(weights, *map(given.get, ("cluster", "strata", "frequency"))),
            exposure=given.get("exposure"),
            observed=observed,
            event=given.get("event"),
            points=None if self.points is None else jnp.array(self.points),
            group=given.get("by"),
        )

    def _complete_rows(self, columns: Columns) -> tuple[Columns, Any]:
        """Shapes are fixed, so an incomplete row becomes a weightless copy of a complete one."""
        if not self.required:
            return columns, 1
        complete = jnp.isfinite(jnp.stack([columns[name] for name in self.required])).all(axis=0)
        source = jnp.where(complete, jnp.arange(len(complete)), complete.argmax())
        return {name: values[source] for name, values in columns.items()}, complete
