"""The words for a failed or doubtful fit, which name the user's own columns and rows."""

from causaljax.explanations._evidence import Evidence
from causaljax.explanations._outcome_models import (
    on_extrapolated_weights,
    outcome_advice,
    outcome_failure,
)
from causaljax.explanations._scores import (
    ARMS,
    describe_alone,
    many_arms_failure,
    raise_for_counterparts,
    raise_for_weights,
    separating_columns,
    separating_combination,
    unbalanced_columns,
    undefined_scale,
    without_counterparts,
)

__all__ = [
    "ARMS",
    "Evidence",
    "describe_alone",
    "many_arms_failure",
    "on_extrapolated_weights",
    "outcome_advice",
    "outcome_failure",
    "raise_for_counterparts",
    "raise_for_weights",
    "separating_columns",
    "separating_combination",
    "unbalanced_columns",
    "undefined_scale",
    "without_counterparts",
]
