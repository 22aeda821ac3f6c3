"""Propensity scores and causal effects in JAX."""

import importlib
from typing import TYPE_CHECKING, Any

from causaljax._errors import CausalWarning, ConvergenceError, DataError

if TYPE_CHECKING:
    from causaljax import datasets, effects, inference, propensity, scenarios
    from causaljax.analysis import (
        Comparison,
        DoseResult,
        PropensityFit,
        Result,
        compare,
        dose_response,
        estimate,
        fit_propensity,
    )
    from causaljax.models import (
        CBPS,
        GLM,
        BoostedCART,
        Custom,
        Integrated,
        Matching,
        ModelAverage,
        Semiparametric,
        Subclassification,
    )
    from causaljax.simulation import Scenario, Study, load_study, simulate
    from causaljax.solvers import Status

__version__ = "0.1.0"

__all__ = [
    "CBPS",
    "GLM",
    "BoostedCART",
    "CausalWarning",
    "Comparison",
    "ConvergenceError",
    "Custom",
    "DataError",
    "DoseResult",
    "Integrated",
    "Matching",
    "ModelAverage",
    "PropensityFit",
    "Result",
    "Scenario",
    "Semiparametric",
    "Status",
    "Study",
    "Subclassification",
    "compare",
    "datasets",
    "dose_response",
    "effects",
    "estimate",
    "fit_propensity",
    "inference",
    "load_study",
    "propensity",
    "scenarios",
    "simulate",
]

_SUBMODULES = ("datasets", "effects", "inference", "propensity", "scenarios")

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        """Import on first use, so that `causaljax --help` does not wait for JAX."""
        if name in _SUBMODULES:
            return importlib.import_module(f"causaljax.{name}")
        if name in __all__:
            for layer in ("solvers", "models", "analysis", "simulation"):
                module = importlib.import_module(f"causaljax.{layer}")
                if name in module.__all__:
                    globals()[name] = getattr(module, name)
                    return globals()[name]
        raise AttributeError(f"module 'causaljax' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
