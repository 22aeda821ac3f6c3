"""From the columns that a scenario draws to the arrays that an analysis sees."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp

from causaljax._data import Data
from causaljax.effects import _code_events
from causaljax.formulas import Design
from causaljax.frames import Levels, Roles, build_matrix, drawn_column, steps_reached
from causaljax.inference import _as_sampling
from causaljax.replicates._scenario import Columns


@dataclass(frozen=True, kw_only=True)
class Coding:
    """How some methods read a replicate's columns. Methods with equal codings share their data."""

    roles: Roles
    treated: int | None  # the arm that is recoded as 1
    in_steps: bool  # whether `t` has a column for each treatment, as a marginal model needs
    censored: bool  # whether a model allows for outcomes that are NaN
    points: tuple[float, ...]  # the times or odds
    quantiles: tuple[float, ...]  # which follow those in the data's points
    cause: int | None
    rules: tuple[Any, ...]  # of the strategies: each is a treatment, or the name of a column
    needed: tuple[tuple[str, int], ...]  # with dropout between steps, each column's first step
    required: tuple[str, ...]  # with missing="drop", a row that is NaN in any of these is left out

    def data(self, columns: Columns, designs: Iterable[Design], levels: Levels) -> Data:
        columns, present = self._with_stand_ins(columns)
        columns, complete = self._complete_rows(columns)
        given = {role: drawn_column(columns, name) for role, name in self.roles.single.items()}
        origin = given["period"].min() - 1 if self.rules else 0
        t, y = given["treatment"], given["period"] - origin if self.rules else given["outcome"]
        points = [*(point - origin for point in self.points), *self.quantiles]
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
            sampling=_as_sampling(
                weights, *map(given.get, ("cluster", "strata", "frequency"))
            )._replace(of_people=self.roles.of_people),
            exposure=given.get("exposure"),
            observed=observed,
            present=present,
            points=jnp.array(points) if points else None,
            group=given.get("by"),
            **self._follow_up(columns, given, weights),
        )

    def _follow_up(self, columns: Columns, given: Columns, weights: Any) -> dict[str, Any]:
        found = {role: given.get(role) for role in ("event", "entry")}
        if self.cause is not None:
            coded, is_valid = _code_events(given["event"], self.cause)
            found["event"] = jnp.where(is_valid, coded, given["event"])  # for the fit to refuse
        if self.rules:
            each = (
                columns[r] if isinstance(r, str) else jnp.full_like(weights, r) for r in self.rules
            )
            found["prescribed"] = jnp.stack(list(each), axis=1)
            found["person"] = _as_sampling(weights, given["person"], None, None).cluster
        return found

    def _with_stand_ins(self, columns: Columns) -> tuple[Columns, Any]:
        """Give those who left the later values of one who stayed, and mark the steps reached."""
        if not self.needed:
            return columns, None
        timed = [*self.roles.treatments, "y"]
        known = ~jnp.isnan(jnp.stack([columns[name] for name in timed], axis=1))
        present, filled = steps_reached(known)[:, None] > jnp.arange(len(timed) - 1)[None], {}
        for name, step in self.needed:
            if name in columns:
                source = jnp.where(present[:, step], jnp.arange(len(known)), known[:, -1].argmax())
                filled[name] = columns[name][source]
        return columns | filled, 1.0 * present

    def _complete_rows(self, columns: Columns) -> tuple[Columns, Any]:
        """Shapes are fixed, so an incomplete row becomes a weightless copy of a complete one."""
        if not self.required:
            return columns, 1
        complete = jnp.isfinite(jnp.stack([columns[name] for name in self.required])).all(axis=0)
        source = jnp.where(complete, jnp.arange(len(complete)), complete.argmax())
        return {name: values[source] for name, values in columns.items()}, complete
