"""Minimisation with an optax optimiser."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from causaljax.solvers._jaxopt import iterate


class _State(NamedTuple):
    params: Array
    memory: Any
    value: Array
    gradient: Array


def descend(
    loss: Callable[[Array], Array],
    init: Array,
    unravel: Callable[[Array], Any],
    optimizer: Any | None,
    *,
    steps: int,
    tolerance: float,
) -> Array:
    """Run `optimizer` (L-BFGS if None) until the gradient is within `tolerance`, or for `steps`.

    The optimiser sees the parameters as the user's own pytree, so masks and labels apply.
    """
    import optax  # slow to import, and only custom models need it

    solver = optax.with_extra_args_support(optax.lbfgs() if optimizer is None else optimizer)

    def ravel(tree: Any) -> Array:
        return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(tree)])

    def update(state: _State) -> _State:
        gradient = unravel(state.gradient)
        change, memory = solver.update(
            gradient,
            state.memory,
            unravel(state.params),
            value=state.value,
            grad=gradient,
            value_fn=lambda tree: loss(ravel(tree)),
        )
        params = state.params + ravel(change)
        memory = jax.tree.map(lambda new, old: new.astype(old.dtype), memory, state.memory)
        return _State(params, memory, *jax.value_and_grad(loss)(params))

    memory = jax.tree.map(jnp.asarray, solver.init(unravel(init)))
    start = _State(init, memory, *jax.value_and_grad(loss)(init))
    final = iterate(
        update, start, until=lambda s: ~(jnp.max(jnp.abs(s.gradient)) > tolerance), most=steps
    )
    return final.params
