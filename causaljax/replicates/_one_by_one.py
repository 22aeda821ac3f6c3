"""Replicates one at a time, through a program for each stage. Sample sizes can share those."""

import itertools
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from causaljax._data import Data
from causaljax._runtime import root_key
from causaljax.pipeline import Pipeline, outline
from causaljax.replicates._jobs import Computed
from causaljax.replicates._replicate import Replicate
from causaljax.replicates._scenario import replicate_key
from causaljax.replicates._stages import Fitted, Found, Stage

_MOST_COLUMNS = 8  # of padding


def draw_function(replicate: Replicate, n: int, rows: int) -> Callable[..., Any]:
    """Return a function that draws n rows, evaluates the terms on them, and pads them to `rows`."""
    widens = not any(job.pipeline.facts.user_code or job.resamples for job in replicate.models)

    def padded(coding: int, data: Data) -> Data:
        source = np.arange(rows) * (np.arange(rows) < n)
        matrices = {name: x if rows == n else x[source] for name, x in data.matrices.items()}
        return data.padded(
            rows, _widened(matrices, replicate.pipelines(coding)) if widens else matrices
        )

    def draw(root: Array, number: Array, parameters: dict[str, Array]) -> tuple[Any, Array, Found]:
        key = replicate_key(root, n, number)
        data, found = replicate.draw(key, n, parameters)
        return list(itertools.starmap(padded, enumerate(data))), key, found

    return draw


def _widened(matrices: dict[str, Array], pipelines: Sequence[Pipeline]) -> dict[str, Array]:
    """Add zero columns, so that models that differ only in their terms can share a program."""
    alike: dict[Hashable, set[str]] = {}
    for model in (pipeline.model for pipeline in pipelines):
        own, *others = model._designs
        if not others and own.takes_zero_columns:
            alike.setdefault(outline(model, [own]), set()).add(own.key)
    widened = dict(matrices)
    for keys in alike.values():
        widest = max(matrices[key].shape[1] for key in keys)
        for key in sorted(keys):
            if 0 < (more := widest - widened[key].shape[1]) <= min(widest // 2, _MOST_COLUMNS):
                widened[key] = jnp.pad(widened[key], ((0, 0), (0, more)))
    return widened


def example_inputs(stage: Stage, drawn: Any) -> Any:
    """Work out the shapes that a stage takes, from those that `draw_function` returns."""
    data, key, _ = jax.tree.map(lambda part: jax.ShapeDtypeStruct(part.shape, part.dtype), drawn)
    y = data[0].y
    fit = Fitted(y, jax.ShapeDtypeStruct((), np.int32), y)  # type: ignore[arg-type]
    return stage.inputs(data, key, {job.cells: fit for job in stage.jobs})


@dataclass(frozen=True)
class OneByOne:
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
