"""Running the steps of cross-fitting as separate programs, with the folds on all the cores."""

import inspect
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from causaljax import _runtime
from causaljax._store import known_program
from causaljax.core._programs import Work, compile_once
from causaljax.learners._cross_fitting import Combined, FoldRunner

_BYTES_A_ROW, _COPIES = 8 * 600, 8  # a fold's working memory, and that in copies of x


@dataclass
class FoldThreads(FoldRunner):
    """Fits the folds in threads, returns NumPy arrays, and calls `on_fold` after each fit.

    `work` is how hard the compiler works on the folds' fits. The other steps do less, and are
    optimised only if that is "light". With `at_once`, the responses are learned side by side.
    """

    on_fold: Callable[[], Any] = lambda: None
    work: Work = "light"
    at_once: bool = False

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        if _on_host(function):
            return function(*arguments)
        # A method belongs to a learner and does real work. The steps between those do little.
        work: Work = "light" if inspect.ismethod(function) else "short"
        if self.work != "light":
            work = "brief"
        return jax.device_get(self._program(function, *arguments, work=work)(*arguments))

    def call_long(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return jax.device_get(self._program(function, *arguments, work="light")(*arguments))

    def each_response(self, steps: Sequence[Callable[[], Combined]]) -> list[Combined]:
        return _runtime.side_by_side(steps) if self.at_once else super().each_response(steps)

    def each_split(self, function: Callable[[Array], Any], keys: Array) -> Any:
        return jax.tree.map(lambda *parts: np.stack(parts), *map(function, keys))

    def each_fold(self, function: Callable[..., Any], *arguments: Any, shares: Any) -> Any:
        if _on_host(function):  # a scikit-learn learner, which may start threads of its own
            return [self._counted(function(*arguments, share)) for share in shares]
        program = self._program(function, *arguments, shares[0], work=self.work)
        given = jax.device_put(arguments)

        @_runtime.in_float64
        def fit(k: int) -> Any:
            return jax.device_get(program(*given, shares[k]))

        needed = _BYTES_A_ROW * shares.shape[1] + _COPIES * sum(
            leaf.nbytes for leaf in jax.tree.leaves(given)
        )
        threads = max(1, min(_runtime.core_count(), int(_runtime.physical_memory() / 2 // needed)))
        with ThreadPoolExecutor(threads) as pool:
            ended = _runtime.completed(pool, fit, zip(range(len(shares))), threads)
            fits = {k: self._counted(fitted) for (k,), fitted in ended}
        return jax.tree.map(lambda *parts: np.stack(parts), *(fits[k] for k in sorted(fits)))

    def _program(self, function: Callable[..., Any], *arguments: Any, work: Work) -> Any:
        owner = getattr(function, "__self__", None)
        if getattr(owner, "has_user_code", False):
            return compile_once(function, *arguments, work=work)
        key = owner, getattr(function, "__func__", function)  # bound methods compare by identity
        return known_program(key, function, *arguments, work=work)

    def _counted(self, fit: Any) -> Any:
        self.on_fold()
        return fit


def _on_host(function: Callable[..., Any]) -> bool:
    return getattr(getattr(function, "__self__", None), "on_host", False)
