"""Compiled blocks of replicates: batched with vmap, and sharded over the local devices."""

import threading
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from causaljax import _runtime
from causaljax._runtime import root_key
from causaljax.core import Work, compile_once
from causaljax.frames import design_width
from causaljax.simulation._replicate import Cells, Computed, Replicate
from causaljax.simulation._scenario import replicate_key

_STEPS = 256  # batches that one call can hold; it may run fewer, with no new compilation
_BYTES_PER_CELL = 64  # a first guess at a replicate's working memory, for each design cell


def block_function(replicate: Replicate, n: int, batch: int) -> Any:
    """Runs `steps` batches from replicate `first`; also returns the last batch's scores."""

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
class _Block:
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


@dataclass
class Runner:
    """A replicate's programs on this process's devices, compiled once for each n."""

    replicate: Replicate
    seed: int
    batch_size: int | None
    memory: float | None
    _programs: dict[int, _Block] = field(default_factory=dict)
    _locks: dict[int, Any] = field(default_factory=dict)

    def __reduce__(self) -> tuple[Any, ...]:
        return Runner, (self.replicate, self.seed, self.batch_size, self.memory)

    @_runtime.in_float64
    def run(self, n: int, parameters: dict[str, float], first: int, stop: int) -> Cells:
        computed = self.program(n, parameters).run(self.seed, parameters, first, stop)
        return self.replicate.finish(computed)

    @_runtime.in_float64
    def scores(self, n: int, parameters: dict[str, float], replicate: int) -> dict[str, Any]:
        return self.program(n, parameters).scores(self.seed, parameters, replicate)

    @_runtime.in_float64
    def program(self, n: int, parameters: dict[str, float]) -> _Block:
        with self._locks.setdefault(n, threading.Lock()):
            if n not in self._programs:
                self._programs[n] = self._fit_in_memory(n, parameters)
        return self._programs[n]

    def bytes_each(self, n: int) -> int:
        designs = {design for job in self.replicate.models for design in job.pipeline.designs}
        return (
            _BYTES_PER_CELL * n * (4 + sum(design_width(d, self.replicate.levels) for d in designs))
        )

    def planned_batch(self, n: int) -> int:
        return self.batch_size or _runtime.batch_size(
            n, self.bytes_each(n), self._budget(), jax.default_backend()
        )

    def _budget(self) -> float:
        """For each batch in flight."""
        return (self.memory or _runtime.device_memory()) / _runtime.worker_threads()

    def _fit_in_memory(self, n: int, parameters: dict[str, float]) -> _Block:
        batch = self.planned_batch(n)
        while True:
            program = self._compile(n, parameters, batch)
            if batch == 1 or self.batch_size:
                return program
            needed = getattr(program.executable.memory_analysis(), "temp_size_in_bytes", 0)
            if needed <= self._budget():
                return program
            batch = max(1, int(0.9 * batch * self._budget() / needed))

    def _compile(self, n: int, parameters: dict[str, float], batch: int) -> _Block:
        block, devices = block_function(self.replicate, n, batch), jax.local_devices()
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
        work: Work = "heavy" if self.replicate.costly else "light"
        executable = compile_once(block, root_key(self.seed), parameters, each, each, work=work)
        return _Block(executable, batch, len(devices))
