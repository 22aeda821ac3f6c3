"""Estimators of causal effects as pure functions of the logits, the data and row weights."""

from causaljax.effects._censoring import censoring_weights
from causaljax.effects._dropout import dropout_model
from causaljax.effects._incremental import incremental
from causaljax.effects._marginal import dose_response, marginal_model
from causaljax.effects._matching import _MATCHING_ESTIMANDS as _MATCHING_ESTIMANDS
from causaljax.effects._matching import _match_on_both_scores as _match_on_both_scores
from causaljax.effects._matching import matching
from causaljax.effects._modelled import aipw, bang_robins, g_computation, tmle
from causaljax.effects._outcomes import _fit_outcome as _fit_outcome
from causaljax.effects._outcomes import cross_fit_outcome
from causaljax.effects._pairs import _PAIRED_ESTIMANDS as _PAIRED_ESTIMANDS
from causaljax.effects._pairs import pair_matching
from causaljax.effects._per_protocol import _adherence as _adherence
from causaljax.effects._per_protocol import _sets_by_period as _sets_by_period
from causaljax.effects._per_protocol import per_protocol
from causaljax.effects._regression import regression
from causaljax.effects._risk_sets import _RiskSets as _RiskSets
from causaljax.effects._robust_survival import aipw_survival
from causaljax.effects._sensitivity import _BOUNDED as _BOUNDED
from causaljax.effects._sensitivity import _hidden_weights as _hidden_weights
from causaljax.effects._sensitivity import _mean_bounds as _mean_bounds
from causaljax.effects._sensitivity import _quantile_levels as _quantile_levels
from causaljax.effects._sensitivity import sensitivity
from causaljax.effects._subclasses import _check_subclasses as _check_subclasses
from causaljax.effects._subclasses import subclassification
from causaljax.effects._survival import aalen_johansen, cox, kaplan_meier
from causaljax.effects._timeline import _code_events as _code_events
from causaljax.effects._weighting import horvitz_thompson, ipw

__all__ = [
    "aalen_johansen",
    "aipw",
    "aipw_survival",
    "bang_robins",
    "censoring_weights",
    "cox",
    "cross_fit_outcome",
    "dose_response",
    "dropout_model",
    "g_computation",
    "horvitz_thompson",
    "incremental",
    "ipw",
    "kaplan_meier",
    "marginal_model",
    "matching",
    "pair_matching",
    "per_protocol",
    "regression",
    "sensitivity",
    "subclassification",
    "tmle",
]

# The functions that `estimator=` accepts by name. See "A new estimator" in docs/architecture.md.
_ESTIMATORS = (ipw, horvitz_thompson, aipw, bang_robins, tmle, g_computation)
