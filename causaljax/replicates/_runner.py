"""Which programs compute a replicate, and compiling each of them once."""

import threading
import weakref
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import numpy as np

from causaljax import _runtime
from causaljax._store import on_disk
from causaljax.core import KEPT_EXECUTABLES, Work, compile_once
from causaljax.frames import design_width
from causaljax.replicates._batched import Batched, compile_batched
from causaljax.replicates._jobs import Computed
from causaljax.replicates._one_by_one import OneByOne, draw_function, example_inputs
from causaljax.replicates._replicate import Cells, Replicate
from causaljax.replicates._stages import Stage

_BYTES_PER_CELL = 64  # a first guess at a replicate's working memory, for each design cell
_MOST_PADDING = 100_000  # design cells
# The early replicates use the programs that are soonest ready. After about so many, the time that
# those lose has come to what compiling faster ones takes.
_EARLY, _EARLY_IF_COSTLY = 2000, 500

_RESTING: "weakref.WeakSet[Runner]" = weakref.WeakSet()


@dataclass(eq=False)
class Runner:
    """A replicate's programs on this process's devices.

    Which of them serve depends on n and the replicate's number, and not on how many there are, so
    that a replicate is always computed alike.
    """

    replicate: Replicate
    seed: int
    sizes: tuple[int, ...]
    batch_size: int | None
    memory: float | None
    announces: bool = False
    _programs: dict[Hashable, Any] = field(default_factory=dict)
    _locks: dict[Hashable, Any] = field(default_factory=dict)

    def __reduce__(self) -> tuple[Any, ...]:
        return Runner, (self.replicate, self.seed, self.sizes, self.batch_size, self.memory)

    @_runtime.in_float64
    def run(self, n: int, parameters: dict[str, float], first: int, stop: int) -> Cells:
        pieces = [
            self.program(n, parameters, start).run(self.seed, parameters, start, end)
            for start, end in ((first, min(stop, self._early)), (max(first, self._early), stop))
            if start < end
        ]
        return self.replicate.finish(Computed(*map(np.concatenate, zip(*pieces, strict=True))))

    @_runtime.in_float64
    def scores(self, n: int, parameters: dict[str, float], replicate: int) -> dict[str, Any]:
        self.rest()
        return self.program(n, parameters, replicate).scores(self.seed, parameters, replicate)

    @_runtime.in_float64
    def program(self, n: int, parameters: dict[str, float], number: int) -> Batched | OneByOne:
        if not self.in_stages(n, number):
            return self._once(("block", n), partial(self._fit_in_memory, n, parameters))
        rows, replicate = self._sharing(n)[0], self.replicate
        draw = draw_function(replicate, n, rows)
        inputs = _runtime.root_key(0), np.int64(0), parameters
        drawn = self._once(("shapes", rows), partial(jax.eval_shape, draw, *inputs))
        tasks: dict[Hashable, Callable[[], Any]] = {}
        for k, stage in enumerate(replicate.stages):
            long = stage.resamples or (stage.costly and number >= self._early)
            work: Work = "heavy" if long else "short"
            tasks[k, rows, work] = partial(self._compile_stage, stage, drawn, work)
        label, users = f"the data at n = {n:,}", replicate.draws_with_user_code
        tasks["draw", n] = partial(self._compile, label, users, draw, *inputs)
        for key, task in tasks.items():  # threads share the work, before any waits for another
            self._once(key, task, wait=False)
        *stages, compiled_draw = (self._once(*pair) for pair in tasks.items())
        return OneByOne(replicate, n, compiled_draw, stages)

    def rest(self) -> None:
        """Only the study that ran last keeps its programs: a user may hold on to hundreds."""
        for other in list(_RESTING):
            if other is not self:
                other._programs.clear()
        _RESTING.clear()
        _RESTING.add(self)

    def bytes_each(self, n: int) -> int:
        return _BYTES_PER_CELL * n * self._width()

    def planned_batch(self, n: int) -> int:
        return self.batch_size or _runtime.batch_size(
            n, self.bytes_each(n), self._budget(), jax.default_backend()
        )

    @property
    def _early(self) -> int:
        return _EARLY_IF_COSTLY if self.replicate.costly else _EARLY

    def _width(self) -> int:
        designs = {design for job in self.replicate.models for design in job.pipeline.designs}
        return 4 + sum(design_width(design, self.replicate.levels) for design in designs)

    def in_stages(self, n: int, number: int) -> bool:
        if self.batch_size or jax.default_backend() != "cpu" or jax.local_device_count() > 1:
            return False
        if any(job.resamples for job in self.replicate.models):
            return self.planned_batch(n) == 1
        return self.replicate.costly or (len(self._sharing(n)) > 1 and number < self._early)

    def _sharing(self, n: int) -> list[int]:
        """List the sizes that share programs with n. All are padded to the first, the largest."""
        models = self.replicate.models
        if not models or self.replicate.has_user_code or any(job.resamples for job in models):
            return [n]
        group: list[int] = []
        for size in sorted({n, *self.sizes}, reverse=True):
            if group and (group[0] - size) * self._width() > _MOST_PADDING:
                if n in group:
                    break
                group = []
            group.append(size)
        return group

    def _once(self, key: Hashable, make: Callable[[], Any], wait: bool = True) -> Any:
        lock = self._locks.setdefault(key, threading.Lock())
        if not lock.acquire(blocking=wait):
            return None
        try:
            found = self._programs.pop(key, None) or make()
            self._programs[key] = found  # last, as the latest used
            for oldest in list(self._programs)[: -KEPT_EXECUTABLES - len(self.replicate.stages)]:
                self._programs.pop(oldest, None)
            return found
        finally:
            lock.release()

    def _compile_stage(self, stage: Stage, drawn: Any, work: Work) -> Any:
        users = any(job.pipeline.facts.user_code for job in stage.jobs)
        inputs = example_inputs(stage, drawn)
        return self._compile(stage.label, users, stage.run, *inputs, work=work)

    def _compile(
        self, label: str, users: bool, function: Any, *inputs: Any, work: Work = "short"
    ) -> Any:
        """Compile a function. One with `users` code is not stored, as it may hold their data."""

        def store(key: str, lowered: Any, build: Callable[[], Any]) -> Any:
            def announced() -> Any:
                _runtime.say(f"Compiling {label}", self.announces)
                return build()

            return announced() if users else on_disk(key, lowered, announced)

        return compile_once(function, *inputs, work=work, store=store)

    def _budget(self) -> float:
        """Return the bytes that each running batch may use."""
        return (self.memory or _runtime.device_memory()) / _runtime.worker_threads()

    def _fit_in_memory(self, n: int, parameters: dict[str, float]) -> Batched:
        batch, replicate = self.planned_batch(n), self.replicate
        users = replicate.has_user_code or replicate.draws_with_user_code
        build = partial(
            self._compile,
            f"the study at n = {n:,}",
            users,
            work="heavy" if replicate.costly else "light",
        )
        while True:
            program = compile_batched(replicate, n, parameters, batch, build)
            if batch == 1 or self.batch_size:
                return program
            needed = getattr(program.executable.memory_analysis(), "temp_size_in_bytes", 0)
            if needed <= self._budget():
                return program
            batch = max(1, int(0.9 * batch * self._budget() / needed))
