"""Keeping batches of matrices away from the LAPACK routines of jaxlib before 0.11.1.

Those split a batch over XLA's threads, and wait for the pieces on one of the same threads. When as
many of them run at once as there are threads, all wait for ever. Later versions take the matrices
one after another, and this makes the earlier ones do so too. It has to change how JAX compiles
these routines, since the batch may come from a user's own `vmap`, around our functions or within
theirs. Each matrix still goes to the same routine, so no value changes.
"""

import math
from typing import Any

import jax
import jaxlib.version
from jax import Array, lax
from jax.extend.core import Primitive

_MENDED_IN = (0, 11, 1)
_ON_MATRICES = (
    "cholesky_p",
    "eig_p",
    "eigh_p",
    "geqp3_p",
    "geqrf_p",
    "hessenberg_p",
    "householder_product_p",
    "lu_p",
    "ormqr_p",
    "schur_p",
    "svd_p",
    "triangular_solve_p",
    "tridiagonal_p",
)


def take_matrices_in_turn() -> None:
    if jaxlib.version.__version_info__ >= _MENDED_IN:
        return
    # These are private, but the versions that need them will never change.
    from jax._src.lax import linalg

    for name in _ON_MATRICES:
        _loop_over_batches(getattr(linalg, name), rank=2)
    _loop_over_batches(linalg.tridiagonal_solve_p, rank=1)


def _loop_over_batches(primitive: Primitive, rank: int) -> None:
    """`rank` is the number of axes that its first argument has outside a batch."""
    from jax._src.interpreters import mlir

    usual = mlir._platform_specific_lowerings["cpu"][primitive].rule

    def in_turn(*arguments: Array, **options: Any) -> Any:
        batch = arguments[0].shape[:-rank]
        size = math.prod(batch)
        listed = [values.reshape(size, *values.shape[len(batch) :]) for values in arguments]
        results = lax.map(lambda one: primitive.bind(*one, **options), listed)
        return jax.tree.map(lambda values: values.reshape(*batch, *values.shape[1:]), results)

    def lowering(context: Any, *arguments: Any, **options: Any) -> Any:
        first = context.avals_in[0]
        is_over_devices = any(first.sharding.spec[:-rank])  # which no loop can run along
        if math.prod(first.shape[:-rank]) in (0, 1) or is_over_devices:
            return usual(context, *arguments, **options)
        return mlir.lower_fun(in_turn, primitive.multiple_results)(context, *arguments, **options)

    mlir.register_lowering(primitive, lowering, platform="cpu")
