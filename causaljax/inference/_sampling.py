"""How the rows were sampled: the units that every variance sums, resamples or leaves out."""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from causaljax.core._inputs import arm_members, as_float, copies_of
from causaljax.core._programs import has_tracers


@jax.tree_util.register_static
class ClustersAre(enum.Enum):
    """What the clusters stand for. Compiled code takes it as a constant."""

    GROUPS = enum.auto()
    PEOPLE = enum.auto()  # each with a row for every period. They get no small-sample factor


class Sampling(NamedTuple):
    """A unit is a cluster or else a row, which stands for `frequency` copies of itself.

    The fields have an entry for each row, or are None; codes are below their length. With strata
    they may be longer than the weights. A unit with no weight then still counts in its stratum,
    as the analysis of a subpopulation needs. Arrays by unit have the same length as the fields.
    """

    cluster: Array | None = None
    strata: Array | None = None
    frequency: Array | None = None
    sampled: Array | None = None  # with strata, false for the entries that are no units
    clusters_are: ClustersAre = ClustersAre.GROUPS

    def padded(self, size: int) -> "Sampling":
        """With entries up to that size, which change no variance and no bootstrap draw."""

        def extend(values: Any, fill: Callable[[Any], Any]) -> Any:
            if values is None:
                return None
            xp = values.__array_namespace__()
            return xp.concat(
                [values, xp.full(size - len(values), fill(values), dtype=values.dtype)]
            )

        sampled = self.sampled
        if sampled is None and self.strata is not None:
            sampled = self.strata >= 0
        # They join the first cluster, or else the last stratum, where they take no unit's draws.
        return Sampling(
            extend(self.cluster, lambda codes: codes[0]),
            extend(self.strata, lambda codes: codes.max() if self.cluster is None else codes[0]),
            extend(self.frequency, lambda _: 1),
            extend(sampled, lambda _: False),
            self.clusters_are,
        )

    @property
    def grouped(self) -> bool:
        """Whether variances need a small-sample factor, and intervals Student's t."""
        has_groups = self.cluster is not None and self.clusters_are is ClustersAre.GROUPS
        return has_groups or self.strata is not None

    def totals(self, values: Array) -> Array:
        """Sums by unit."""
        size = len(values) if self.strata is None else len(self.strata)
        if self.cluster is None:
            return jnp.pad(values, [(0, size - len(values))] + [(0, 0)] * (values.ndim - 1))
        return jax.ops.segment_sum(values, self.cluster[: len(values)], size)

    def copies(self, weights: Array) -> Array:
        """How many times each unit was sampled."""
        mass = weights if self.strata is None else jnp.ones(len(self.strata), weights.dtype)
        mass = mass if self.sampled is None else mass * self.sampled
        present = (self.totals(mass) > 0).astype(weights.dtype)
        return (
            present
            if self.frequency is None or self.cluster is not None
            else present * self.frequency
        )

    def covariance(self, influence: Array, weights: Array) -> Array:
        """Of an estimate whose rows have these (n, k) influences."""
        if self.cluster is None and self.strata is None and self.frequency is None:
            return influence.T @ influence
        totals, copies = self.totals(influence), self.copies(weights)
        each = totals / jnp.maximum(copies, 1)[:, None]
        if self.grouped:
            sizes = self._in_stratum(copies)
            if self.strata is not None:
                each -= self._in_stratum(totals) / jnp.maximum(sizes, 1)[:, None]
            copies *= _inflation(sizes, copies)
        return (each.T * copies[None]) @ each

    def shares(self, weights: Array) -> Array:
        """Each row's part of a total that is spread evenly over the sampled units."""
        copies = self.copies(weights)
        return self.influences(jnp.ones_like(copies)[:, None] / copies.sum(), weights)[:, 0]

    def influences(self, changes: Array, weights: Array) -> Array:
        """Spread over its rows the (units, k) fall in an estimate without one copy of each unit."""
        copies, totals = self.copies(weights), self.totals(weights)
        each = changes * (copies / jnp.where(totals > 0, totals, 1))[:, None]
        return weights[:, None] * self._by_row(each, weights)

    def degrees(self, weights: Array) -> Array:
        """Of freedom: the units with weight, less their strata, and at least one."""
        present = self.copies(weights) * (self.totals(weights) > 0)
        strata = jnp.zeros_like(present).at[self._strata(len(present))].add(present)
        return jnp.maximum(present.sum() - jnp.count_nonzero(strata), 1)

    def resample(self, key: Array, weights: Array) -> Array:
        """One bootstrap draw's weights. A stratum draws one unit fewer, and is rescaled."""
        copies = self.copies(weights)
        if self.strata is None and (self.frequency is None or self.cluster is not None):
            return weights * self._by_row(_pick_evenly(key, copies), weights)
        sizes = self._in_stratum(copies)
        picks = sizes if self.strata is None else sizes - 1
        pick = _pick_within if self.frequency is None or self.cluster is not None else _pick_copies
        counts = pick(key, self._strata(len(copies)), copies, sizes, picks)
        return weights * self._by_row(counts / jnp.maximum(copies, 1) * sizes / picks, weights)

    def without(self, unit: Array, weights: Array) -> Array:
        """The weights with one copy of a unit left out. The rest of its stratum makes up for it."""
        copies = self.copies(weights)
        factor = jnp.where(jnp.arange(len(copies)) == unit, 1 - 1 / copies[unit], 1)
        if self.strata is not None:
            strata = self._strata(len(copies))
            factor *= jnp.where(
                strata == strata[unit], _inflation(self._in_stratum(copies), copies), 1
            )
        return weights * self._by_row(factor, weights)

    def jackknife_mass(self, weights: Array) -> Array:
        """What multiplies each unit's squared deviation in the jackknife variance."""
        copies = self.copies(weights)
        return copies / _inflation(self._in_stratum(copies), copies)

    def _strata(self, size: int) -> Array:
        """Each unit's stratum."""
        if self.strata is None:
            return jnp.zeros(size, jnp.int32)
        if self.cluster is None:
            return self.strata
        return jnp.zeros_like(self.strata).at[self.cluster].set(self.strata)

    def _in_stratum(self, by_unit: Array) -> Array:
        """For each unit, the sum over its stratum."""
        if self.strata is None:
            return jnp.broadcast_to(by_unit.sum(axis=0), by_unit.shape)
        strata = self._strata(len(by_unit))
        return jax.ops.segment_sum(by_unit, strata, len(by_unit))[strata]

    def _by_row(self, by_unit: Array, weights: Array) -> Array:
        return (by_unit if self.cluster is None else by_unit[self.cluster])[: len(weights)]


def _inflation(sizes: Array, copies: Array) -> Array:
    """n/(n − 1), and NaN for a unit that is alone in its stratum."""
    return jnp.where(sizes > 1, sizes / (sizes - 1), jnp.where(copies > 0, jnp.nan, 1))


def _pick_evenly(key: Array, present: Array) -> Array:
    """Multinomial counts over the units that are present, whatever lies between them."""
    size, place = len(present), jnp.cumsum(present > 0) - 1
    units = place[-1] + 1
    picks = (jax.random.uniform(key, (size,), float) * units).astype(jnp.int32)
    counts = jnp.zeros_like(present).at[jnp.minimum(picks, units - 1)].add(jnp.arange(size) < units)
    return counts[place]


def _pick_within(key: Array, strata: Array, present: Array, sizes: Array, picks: Array) -> Array:
    """The same within each stratum: as many of its units as it has picks each choose one."""
    labels = jnp.where(present > 0, strata, len(strata))
    order = jnp.argsort(labels)
    first = jnp.searchsorted(labels[order], labels[order])
    chooses = (present[order] > 0) & (jnp.arange(len(order)) - first < picks[order])
    place = jnp.minimum(
        jax.random.uniform(key, order.shape, float) * sizes[order], sizes[order] - 1
    )
    chosen = order[jnp.minimum(first + place.astype(first.dtype), len(order) - 1)]
    return jnp.zeros_like(present).at[chosen].add(chooses)


def _pick_copies(key: Array, strata: Array, copies: Array, sizes: Array, picks: Array) -> Array:
    """The same for units with many copies, by binomials, so that the time is by the unit."""
    order = jnp.argsort(strata)

    def one(
        left: tuple[Array, Array], unit: tuple[Array, ...]
    ) -> tuple[tuple[Array, Array], Array]:
        own_key, own, size, wanted, begins = unit
        pool, wanted = jnp.where(begins, size, left[0]), jnp.where(begins, wanted, left[1])
        count = jax.random.binomial(own_key, wanted, own / jnp.maximum(pool, 1), dtype=own.dtype)
        return (pool - own, wanted - count), count

    begins = jnp.diff(strata[order], prepend=-1) > 0
    units = jax.random.split(key, len(order)), copies[order], sizes[order], picks[order], begins
    return jnp.zeros_like(copies).at[order].set(lax.scan(one, (sizes[0], picks[0]), units)[1])


def as_sampling(
    weights: Array, cluster: ArrayLike | None, strata: ArrayLike | None, frequency: ArrayLike | None
) -> Sampling:
    """From any labels, one a row. Clusters may be numbered within their strata."""
    outer = None if strata is None else _codes(strata, "strata", weights)
    inner = None if cluster is None else _codes(cluster, "cluster", weights)
    if outer is not None and inner is not None:
        pairs = jnp.stack([outer, inner], axis=1)
        inner = jnp.unique(pairs, axis=0, return_inverse=True, size=len(weights))[1].ravel()
    counts = None if frequency is None else as_float(frequency, "frequency", 1, weights)
    return Sampling(inner, outer, counts)


def _codes(labels: ArrayLike, name: str, weights: Array) -> Array:
    """Any labels, as integers below the number of rows."""
    if np.shape(labels) != weights.shape:
        raise ValueError(f"{name} must have shape {weights.shape}, not {np.shape(labels)}.")
    is_known = not has_tracers((labels, weights))
    if is_known and np.any((np.asarray(labels) != np.asarray(labels)) & (np.asarray(weights) > 0)):
        raise ValueError(f"{name} has missing labels, which would be taken for one group.")
    if isinstance(labels, Array):
        return jnp.unique(labels, return_inverse=True, size=len(weights))[1]
    # On the host, since JAX would truncate 64-bit identifiers and cannot hold strings.
    try:
        return jnp.asarray(np.unique(labels, return_inverse=True)[1])
    except TypeError:
        raise ValueError(f"{name} must hold labels of one type, with none missing.") from None


def arm_sizes(
    row_weights: Array, t: Array, arms: int, exposure: Array | None, sampling: Sampling
) -> Array:
    """Kish's size of each arm, in rows or in exposure."""
    time = jnp.ones_like(t) if exposure is None else exposure
    each = arm_members(t, arms).T * row_weights[:, None]
    each /= (time @ each)[None]
    repeats = copies_of(sampling.frequency, len(t))
    return 1 / ((time / repeats) @ each**2)
