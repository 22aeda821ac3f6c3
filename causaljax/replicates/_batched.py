"""Whole replicates in one program: batched with vmap, and sharded over the local devices."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from causaljax._runtime import root_key
from causaljax.replicates._jobs import Computed
from causaljax.replicates._replicate import Replicate
from causaljax.replicates._scenario import replicate_key

_STEPS = 256  # batches that one call can hold; it may run fewer, with no new compilation


def batched_function(replicate: Replicate, n: int, batch: int) -> Any:
    """Return a function that runs `steps` batches, starting at the replicate `first`.

    That function returns the cells of every batch, and the scores of the last one.
    """

    def block(root: Array, parameters: dict[str, Array], first: Array, steps: Array) -> Any:
        def one(number: Array) -> Any:
            return replicate.run(replicate_key(root, n, number), n, parameters)

        @jax.jit
        def run_batch(start: Array) -> Any:
            if batch > 1:
                return jax.vmap(one)(start + jnp.arange(batch))
            # Unbatched, a loop needs no masks and a branch runs one side only.
            return jax.tree.map(lambda part: part[None], one(start))

        def step(k: Array, state: Any) -> Any:
            cells, scores = run_batch(first[0] + k * batch)
            return jax.tree.map(lambda stored, new: stored.at[k].set(new), state[0], cells), scores

        cells, scores = jax.tree.map(jnp.zeros_like, run_batch.eval_shape(first[0]))
        stored = jax.tree.map(lambda part: jnp.zeros((_STEPS, *part.shape), part.dtype), cells)
        return jax.tree.map(
            lambda part: part[None], lax.fori_loop(0, steps[0], step, (stored, scores))
        )

    return block


@dataclass(frozen=True)
class Batched:
    executable: Any
    batch: int
    devices: int

    def run(self, seed: int, parameters: dict[str, float], first: int, stop: int) -> Computed:
        """Batches start at multiples of their size, so a replicate is always computed alike."""
        start = first - first % self.batch
        pieces, position = [], start
        while position < stop:
            batches = min(-((position - stop) // self.batch), _STEPS * self.devices)
            steps = np.array([len(share) for share in np.array_split(range(batches), self.devices)])
            firsts = position + self.batch * (np.cumsum(steps) - steps)
            stored = jax.device_get(self.executable(root_key(seed), parameters, firsts, steps)[0])
            done = np.arange(_STEPS) < steps[:, None]
            pieces.append([part[done].reshape(-1, *part.shape[3:]) for part in stored])
            position += batches * self.batch
        return Computed(
            *(
                np.concatenate(part)[first - start : stop - start]
                for part in zip(*pieces, strict=True)
            )
        )

    def scores(self, seed: int, parameters: dict[str, float], replicate: int) -> dict[str, Any]:
        firsts, steps = np.full(self.devices, replicate), np.eye(self.devices, dtype=int)[0]
        found = jax.device_get(self.executable(root_key(seed), parameters, firsts, steps)[1])
        return {method: values[0, 0] for method, values in found.items()}


def compile_batched(
    replicate: Replicate,
    n: int,
    parameters: dict[str, float],
    batch: int,
    build: Callable[..., Any],
) -> Batched:
    block, devices = batched_function(replicate, n, batch), jax.local_devices()
    if len(devices) > 1:
        whole, split = PartitionSpec(), PartitionSpec("replicates")
        block = jax.shard_map(
            block,
            mesh=Mesh(np.array(devices), ("replicates",)),
            in_specs=(whole, whole, split, split),
            out_specs=split,
            check_vma=False,
        )
    each = np.zeros(len(devices), int)
    return Batched(build(block, root_key(0), parameters, each, each), batch, len(devices))
