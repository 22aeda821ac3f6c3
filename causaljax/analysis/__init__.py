"""The public functions that analyse a data frame."""

from causaljax.analysis._arms import arm_means
from causaljax.analysis._incremental import incremental
from causaljax.analysis._marginal import dose_response, marginal_model
from causaljax.analysis._per_protocol import per_protocol
from causaljax.analysis._person_periods import person_periods
from causaljax.analysis._pool import pool
from causaljax.analysis._scores import fit_propensity
from causaljax.analysis._side_by_side import by_group, collect
from causaljax.analysis._survival import survival
from causaljax.analysis._two_arms import compare, estimate, subgroups

__all__ = [
    "arm_means",
    "by_group",
    "collect",
    "compare",
    "dose_response",
    "estimate",
    "fit_propensity",
    "incremental",
    "marginal_model",
    "per_protocol",
    "person_periods",
    "pool",
    "subgroups",
    "survival",
]
