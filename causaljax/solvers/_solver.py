"""jaxopt's protocol, for solvers that are written on one flat vector."""

import abc
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from causaljax._errors import check_count
from causaljax.core._derivatives import derivative_only_if
from causaljax.solvers._derivatives import implicit
from causaljax.solvers._jaxopt import iterate, jaxopt

if TYPE_CHECKING:
    from jaxopt import OptStep

Pytree = TypeVar("Pytree")


def flatten(params: Any) -> tuple[Array, Callable[[Array], Any]]:
    dtype = jnp.result_type(*jax.tree.leaves(params), float)
    return ravel_pytree(jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), params))


def select(condition: Array, new: Pytree, old: Pytree) -> Pytree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), new, old)


def _inherited(name: str) -> Callable[..., Any]:
    def method(self: "Solver", *args: Any, **kwargs: Any) -> Any:
        """As in jaxopt's `IterativeSolver`."""
        return getattr(jaxopt().base.IterativeSolver, name)(self, *args, **kwargs)

    return method


class Solver(abc.ABC):
    """A state has `params`, flat, and `iter_num`, `error`, `status` and `done`.

    `run` is ours because jaxopt's compiles each update twice, and its derivatives work in reverse
    mode only. For users it is one of jaxopt's `IterativeSolver`s, and has their other methods.
    """

    fun: Any
    maxiter: int | None

    attribute_names = _inherited("attribute_names")
    attribute_values = _inherited("attribute_values")
    l2_optimality_error = _inherited("l2_optimality_error")
    log_info = _inherited("log_info")

    def __post_init__(self) -> None:
        jaxopt().base.IterativeSolver.register(Solver)  # to inherit from it would import it sooner
        if self.maxiter is not None:
            check_count("maxiter", self.maxiter, least=0)

    def init_state(self, init_params: Any, *args: Any, **kwargs: Any) -> Any:
        """The state before the first update."""
        flat, unravel = flatten(init_params)
        return self._start(self._bind(unravel, args, kwargs), flat)

    def update(self, params: Any, state: Any, *args: Any, **kwargs: Any) -> "OptStep":
        """One iteration, from the parameters and the state that the last one returned."""
        flat, unravel = flatten(params)
        new = self._step(self._bind(unravel, args, kwargs), state._replace(params=flat))
        return jaxopt().OptStep(unravel(new.params), new._replace(iter_num=state.iter_num + 1))

    def optimality_fun(self, params: Any, *args: Any, **kwargs: Any) -> Any:
        """What is zero at a solution, in the structure of the parameters."""
        flat, unravel = flatten(params)
        return unravel(self._optimality(self._bind(unravel, args, kwargs), flat))

    def run(self, init_params: Any, *args: Any, **kwargs: Any) -> "OptStep":
        """Iterate until `state.done`. Only the parameters carry derivatives, which are implicit."""
        flat, unravel = flatten(init_params)

        def search() -> tuple[Array, Any]:
            state = self._repeat(
                lambda state: self.update(unravel(state.params), state, *args, **kwargs).state,
                self.init_state(init_params, *args, **kwargs),
                until=lambda state: state.done,
                most=self._most(len(flat)) if self.maxiter is None else self.maxiter,
            )
            return state.params, state

        if not self._differentiates():
            found, state = search()
        else:
            residual = partial(self._residual, self._bind(unravel, args, kwargs))
            found, state = implicit(residual, search, flat)
            found = derivative_only_if(state.status == 0, found)
        return jaxopt().OptStep(unravel(found), state)

    def _repeat(self, update: Any, state: Any, *, until: Any, most: int) -> Any:
        return iterate(update, state, until=until, most=most)

    def _bind(self, unravel: Callable[[Array], Any], args: Any, kwargs: Any) -> Any:
        """`fun` as a function of the flat parameters alone."""
        return lambda flat: self.fun(unravel(flat), *args, **kwargs)

    def _most(self, size: int) -> int:
        """The default of `maxiter`, for this many parameters."""
        return 100

    def _differentiates(self) -> bool:
        """False where the caller has better equations, and applies `implicit` to those."""
        return True

    def _optimality(self, fun: Any, params: Array) -> Array:
        return self._residual(fun, params)

    @abc.abstractmethod
    def _start(self, fun: Any, params: Array) -> Any: ...

    @abc.abstractmethod
    def _step(self, fun: Any, state: Any) -> Any: ...

    @abc.abstractmethod
    def _residual(self, fun: Any, params: Array) -> Array:
        """Equations that stay constant as the solution moves, and so give its derivatives."""
