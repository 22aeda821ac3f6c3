"""Replicates one at a time, through a program for each stage. Sample sizes can share those."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from causaljax._runtime import root_key
from causaljax.models import Data, Pipeline, outline
from causaljax.simulation._replicate import Replicate
from causaljax.simulation._scenario import replicate_key
from causaljax.simulation._stages import Computed, Fitted, Found, Stage

_MOST_COLUMNS = 8  # of padding


def draw_function(replicate: Replicate, n: int, rows: int) -> Callable[..., Any]:
    """Terms such as center(x) see the n rows. Only then is the data padded to `rows`."""

    def draw(root: Array, number: Array, parameters: dict[str, Array]) -> tuple[Data, Array, Found]:
        key = replicate_key(root, n, number)
        data, found = replicate.draw(key, n, parameters)
        source = np.arange(rows) * (np.arange(rows) < n)
        matrices = {name: x if rows == n else x[source] for name, x in data.matrices.items()}
        if not any(job.pipeline.has_user_code or job.resamples for job in replicate.models):
            matrices = _widened(matrices, [job.pipeline for job in replicate.models])
        return data.padded(rows, matrices), key, found

    return draw


def _widened(matrices: dict[str, Array], pipelines: Sequence[Pipeline]) -> dict[str, Array]:
    """Models that differ in their terms alone get one width, if that at most doubles any."""
    alike: dict[Hashable, set[str]] = {}
    for model in (pipeline.model for pipeline in pipelines):
        own, *others = model._designs
        if not others and all(pipeline.takes_zero_columns(own) for pipeline in pipelines):
            alike.setdefault(outline(model, [own]), set()).add(own.key)
    widened = dict(matrices)
    for keys in alike.values():
        widest = max(matrices[key].shape[1] for key in keys)
        for key in sorted(keys):
            if 0 < (more := widest - widened[key].shape[1]) <= min(widest // 2, _MOST_COLUMNS):
                widened[key] = jnp.pad(widened[key], ((0, 0), (0, more)))
    return widened


def example_inputs(stage: Stage, drawn: Any) -> Any:
    """The shapes that a stage takes, from those that `draw_function` returns."""
    data, key, _ = jax.tree.map(lambda part: jax.ShapeDtypeStruct(part.shape, part.dtype), drawn)
    fit = Fitted(data.t, jax.ShapeDtypeStruct((), np.int32), data.t)  # type: ignore[arg-type]
    return stage.inputs(data, key, {job.cells: fit for job in stage.jobs})


@dataclass(frozen=True)
class Staged:
    replicate: Replicate
    n: int
    draw: Any
    stages: Sequence[Any]

    def run(self, seed: int, parameters: dict[str, float], first: int, stop: int) -> Computed:
        root = root_key(seed)
        each = [self._one(root, parameters, number)[0] for number in range(first, stop)]
        return Computed(*map(np.stack, zip(*each, strict=True)))

    def scores(self, seed: int, parameters: dict[str, float], replicate: int) -> dict[str, Any]:
        found = self._one(root_key(seed), parameters, replicate)[1]
        return {method: np.asarray(values)[: self.n] for method, values in found.items()}

    def _one(self, root: Array, parameters: dict[str, float], number: int) -> Any:
        return self.replicate.analyse(self.stages, *self.draw(root, np.int64(number), parameters))
