"""Estimators of causal effects as pure functions of the logits, the data and row weights."""

from causaljax.effects._dose import dose_response
from causaljax.effects._matching import matching
from causaljax.effects._subclasses import subclassification
from causaljax.effects._weighting import aipw, bang_robins, horvitz_thompson, ipw

__all__ = [
    "aipw",
    "bang_robins",
    "dose_response",
    "horvitz_thompson",
    "ipw",
    "matching",
    "subclassification",
]
