"""Which rows of a drawn table an analysis uses, and how many times each of them counts."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from causaljax.frames._columns import Floats


class FollowUpRows(NamedTuple):
    """The columns of a table with one row a person and period.

    The model of dropout omits the rows of events and of the last period, so the columns that only
    it uses, `for_dropout`, may have gaps there.
    """

    person: str
    period: str
    event: str
    for_dropout: tuple[str, ...]


class Counting(NamedTuple):
    """A row that is not finite in every `required` column is left out.

    With `follow_up`, so are the later rows of its person.
    """

    required: tuple[str, ...] = ()
    weights: str | None = None
    frequency: str | None = None
    follow_up: FollowUpRows | None = None

    @property
    def is_plain(self) -> bool:
        """Whether every row counts once."""
        return self == Counting()

    def complete(self, columns: Mapping[str, Array]) -> Array:
        known = {name: jnp.isfinite(columns[name]) for name in self.required}
        if (follow_up := self.follow_up) is None:
            return jnp.stack(list(known.values())).all(axis=0)
        period = columns[follow_up.period]
        is_omitted = (columns[follow_up.event] > 0) | (period == jnp.nanmax(period))
        for name in follow_up.for_dropout:
            known[name] |= is_omitted
        complete, size = jnp.stack(list(known.values())).all(axis=0), len(period)
        person = jnp.unique(columns[follow_up.person], return_inverse=True, size=size)[1]
        gaps = jnp.where(complete | jnp.isnan(period), jnp.inf, period)
        return complete & (period <= jax.ops.segment_min(gaps, person, size)[person])

    def counts(self, columns: Mapping[str, Array]) -> Array | None:
        """Return how many times each row counts in a term such as center(), or None for once."""
        if self.is_plain:
            return None
        counts: Any = 1.0 if self.frequency is None else columns[self.frequency]
        if self.weights is not None:
            counts = counts * (columns[self.weights] != 0)
        return jnp.where(self.complete(columns), counts, 0.0) if self.required else counts

    def counts_in(self, table: Mapping[str, Any]) -> Floats:
        """Do the same outside compiled code, for a counting that is not plain."""
        names = filter(None, (*self.required, self.weights, self.frequency))
        return np.asarray(_compiled_counts(self, {name: np.asarray(table[name]) for name in names}))


_compiled_counts = jax.jit(Counting.counts, static_argnums=0)
