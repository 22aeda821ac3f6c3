"""Covariances, confidence intervals and p-values of estimates that have been computed."""

from causaljax.uncertainty._covariance import Refits, Uncertainty, spread_of
from causaljax.uncertainty._intervals import (
    Events,
    confidence_limits,
    critical_value,
    interval,
    link_slope,
    p_value,
    wald_test,
)

__all__ = [
    "Events",
    "Refits",
    "Uncertainty",
    "confidence_limits",
    "critical_value",
    "interval",
    "link_slope",
    "p_value",
    "spread_of",
    "wald_test",
]
