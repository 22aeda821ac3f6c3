"""From the columns that a scenario draws to the arrays that an analysis sees.

Shapes are fixed in compiled code, so a row that a data frame would remove gets no weight. The rules
themselves are in `frames/_row_rules.py`, where the data-frame functions find them too.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import jax.numpy as jnp
import pandas as pd
from jax import Array

from causaljax._data import Data, Staying
from causaljax.core._inputs import copies_of
from causaljax.effects._timeline import code_events
from causaljax.formulas._terms import Design
from causaljax.frames._counting import Counting
from causaljax.frames._row_rules import (
    UNKNOWN,
    first_period,
    group_codes,
    in_used_strata,
    row_weights,
    staying_responses,
    treated_as_one,
    under_strategy,
)
from causaljax.frames._rows import Roles
from causaljax.frames._term_columns import Levels
from causaljax.frames._traced import StandardisedDesigns, build_matrix, drawn_column
from causaljax.inference._sampling import Sampling, as_sampling
from causaljax.pipeline._strategy import Strategy
from causaljax.replicates._scenario import Columns


@dataclass(frozen=True, kw_only=True)
class Coding:
    """How some methods read a replicate's columns. Methods with equal codings share their data."""

    roles: Roles
    counting: Counting
    treated: int | None  # the arm that is recoded as 1
    in_steps: bool  # whether `t` has a column for each treatment, as a marginal model needs
    censored: bool  # whether a model allows for outcomes that are NaN
    restricts: bool  # whether trimming or subgroups will take the weight from more rows
    points: tuple[float, ...]  # the times or odds
    quantiles: tuple[float, ...]  # which follow those in the data's points
    cause: int | None
    rules: tuple[Strategy, ...]
    drops_out: bool  # whether there is a model of dropout between periods

    def data(self, drawn: Columns, designs: Iterable[Design], levels: Levels) -> Data:
        designs = sorted(designs, key=repr)
        filled = self.counting.with_stand_ins(drawn)
        counts = self.counting.counts(filled)
        is_used = None if counts is None else counts != 0
        columns = filled if is_used is None else _with_copies(filled, is_used)
        by_role = {role: drawn_column(columns, name) for role, name in self.roles.single.items()}
        if self.counting.blank is not None:
            by_role["event"] = jnp.where(jnp.isnan(by_role["event"]), 0, by_role["event"])
        weights = _weights(by_role, is_used)
        steps = self.counting.steps
        data = Data(
            matrices={d.key: build_matrix(d, columns, levels, counts) for d in designs},
            t=self._treatment(columns),
            y=by_role["period" if self.rules else "outcome"],
            weights=weights,
            sampling=self._sampling(filled, by_role, weights),
            exposure=by_role.get("exposure"),
            present=None if steps is None else 1.0 * steps.present(drawn),
            event=self._event(by_role.get("event")),
            entry=by_role.get("entry"),
            group=by_role.get("by"),
            standardised=StandardisedDesigns.of(designs, columns, levels)
            if self.restricts
            else None,
        )
        if self.censored:
            is_missing = jnp.isnan(data.y)
            data = data._replace(observed=1.0 - is_missing, y=jnp.where(is_missing, 0, data.y))
        origin: Array | int = 0
        if self.rules:
            origin = data.y.min() - 1
            data = self._with_strategies(data._replace(y=data.y - origin), columns)
        points = [*(point - origin for point in self.points), *self.quantiles]
        return data._replace(points=jnp.array(points)) if points else data

    def _treatment(self, columns: Columns) -> Array:
        if self.in_steps:
            return jnp.stack([columns[name] for name in self.roles.treatments], axis=1)
        t = columns[self.roles.treatment]
        return t if self.treated is None else treated_as_one(t, self.treated)

    def _event(self, event: Array | None) -> Array | None:
        if event is None or self.cause is None:
            return event
        coded, is_valid = code_events(event, self.cause)
        return jnp.where(is_valid, coded, event)  # for the fit to refuse

    def _sampling(self, drawn: Columns, by_role: Columns, weights: Array) -> Sampling:
        """With strata, a row that is left out still counts as sampled, if its unit is known."""
        roles, is_unit = ("cluster", "strata", "frequency"), None
        labels = {role: by_role[role] for role in roles if role in by_role}
        if self.roles.strata is not None:
            own = {role: drawn[self.roles.single[role]] for role in labels}
            is_unit = jnp.isfinite(jnp.stack(list(own.values()))).all(axis=0)
            is_unit &= own.get("frequency", 1) > 0
            labels = {role: jnp.where(is_unit, own[role], labels[role]) for role in labels}
        sampling = as_sampling(weights, *map(labels.get, roles))
        if is_unit is not None and sampling.strata is not None:
            is_sampled = is_unit & in_used_strata(sampling.strata, weights > 0)
            sampling = sampling._replace(sampled=is_sampled)
        return sampling._replace(clusters_are=self.roles.clusters_are)

    def _with_strategies(self, data: Data, columns: Columns) -> Data:
        """What a strategy reads may be missing once the person has deviated from it."""
        person, t = group_codes(columns[self.roles.person]), columns[self.roles.treatment]
        prescribed, free, is_followed = [], [], jnp.zeros(len(t), bool)
        for rule in self.rules:
            values = None
            if isinstance(rule.treatment, str):
                values = jnp.nan_to_num(columns[rule.treatment], nan=UNKNOWN)
            elif rule.treatment is not None:
                values = jnp.full_like(t, rule.treatment)
            excused = None if rule.excused is None else columns[str(rule.excused)]
            values, own, deviation = under_strategy(t, values, rule.grace, excused, person, data.y)
            prescribed.append(jnp.where((values == UNKNOWN) & (data.y > deviation), 0, values))
            free.append(own)
            is_followed |= data.y < deviation
        data = data._replace(person=person, prescribed=jnp.stack(prescribed, axis=1))
        if any(rule._has_free_rows for rule in self.rules):
            data = data._replace(free=jnp.stack(free, axis=1))
        if not self.drops_out:
            return data
        goes_on = -data.y > first_period(data.weights > 0, person, -data.y)
        event = columns[self.roles.event]
        is_seen, stays = staying_responses(
            is_followed, event > 0, jnp.isnan(event), goes_on, data.y
        )
        return data._replace(staying=Staying(is_seen if self.counting.blank else None, stays))


def _with_copies(columns: Columns, is_used: Array) -> Columns:
    """Make each row that is left out a copy of one that is used, so that its values are valid."""
    source = jnp.where(is_used, jnp.arange(len(is_used)), is_used.argmax())
    return {name: values[source] for name, values in columns.items()}


def _weights(by_role: Columns, is_used: Array | None) -> Array:
    weights = by_role.get("frequency", jnp.ones_like(by_role["treatment"]))
    if is_used is not None:
        weights *= is_used
    if "weights" in by_role:
        weights = row_weights(weights, by_role["weights"])
    for role in ("cluster", "strata", "person", "by"):
        if role in by_role:  # missing labels would be taken for one group
            weights = jnp.where(jnp.isnan(by_role[role]) & (weights > 0), jnp.nan, weights)
    return weights


def restricted_to(data: Data, kept: Array) -> Data:
    """Return the data as a data frame would have them after removing all but the `kept` rows."""
    frequency = data.sampling.frequency
    copies = copies_of(frequency, len(kept))
    counts = copies * (kept & (data.weights != 0))
    # A term may have failed in another subgroup, whose rows must not spoil the sums of this one.
    matrices = dict(data.matrices)
    for key, x in data.matrices.items():
        if not isinstance(x, pd.DataFrame):  # which a scikit-learn learner may have asked for
            matrices[key] = jnp.where(jnp.isnan(x) & ~kept[:, None], 0, x)
    data = data._replace(weights=row_weights(counts, data.weights / copies), matrices=matrices)
    if data.standardised is None:
        return data
    # With no row left the fit fails for that reason, and not for terms that are NaN.
    counts = jnp.where(counts.any(), counts, 1.0)
    return data._replace(matrices=data.standardised.for_counts(data.matrices, counts))
