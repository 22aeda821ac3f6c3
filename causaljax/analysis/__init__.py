"""The front doors for data: a frame in, a result out."""

from causaljax.analysis._arms import arm_means
from causaljax.analysis._compare import compare
from causaljax.analysis._estimate import estimate, fit_propensity
from causaljax.analysis._incremental import incremental
from causaljax.analysis._marginal import dose_response, marginal_model
from causaljax.analysis._pool import pool
from causaljax.analysis._subgroups import subgroups
from causaljax.analysis._survival import survival

__all__ = [
    "arm_means",
    "compare",
    "dose_response",
    "estimate",
    "fit_propensity",
    "incremental",
    "marginal_model",
    "pool",
    "subgroups",
    "survival",
]
