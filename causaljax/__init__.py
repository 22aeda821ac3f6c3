"""Propensity scores and causal effects in JAX."""

import importlib
from typing import TYPE_CHECKING, Any

from causaljax import _source  # first, since it notes the files before any other is imported
from causaljax._collector import without_collecting
from causaljax._errors import CausalWarning, ConvergenceError, DataError

if TYPE_CHECKING:
    from causaljax import datasets, effects, equations, inference, propensity, scenarios, solvers
    from causaljax.analysis import (
        arm_means,
        by_group,
        collect,
        compare,
        dose_response,
        estimate,
        fit_propensity,
        incremental,
        marginal_model,
        per_protocol,
        person_periods,
        pool,
        subgroups,
        survival,
    )
    from causaljax.core import Status
    from causaljax.models import (
        CBPS,
        GLM,
        IPT,
        BoostedCART,
        Cox,
        CrossFit,
        Custom,
        EntropyBalance,
        Integrated,
        Learner,
        Minimax,
        Model,
        ModelAverage,
        Scores,
        Semiparametric,
        Statistic,
    )
    from causaljax.pipeline import Analysis, Matching, Strategy, Subclassification
    from causaljax.replicates import PotentialOutcomes, Scenario, uncompiled
    from causaljax.results import (
        Collection,
        Comparison,
        DoseResult,
        Estimate,
        Estimates,
        MarginalResult,
        PropensityFit,
        Result,
        SurvivalResult,
    )
    from causaljax.simulation import Study, load_study, simulate

__version__ = _source.VERSION

__all__ = [
    "CBPS",
    "GLM",
    "IPT",
    "Analysis",
    "BoostedCART",
    "CausalWarning",
    "Collection",
    "Comparison",
    "ConvergenceError",
    "Cox",
    "CrossFit",
    "Custom",
    "DataError",
    "DoseResult",
    "EntropyBalance",
    "Estimate",
    "Estimates",
    "Integrated",
    "Learner",
    "MarginalResult",
    "Matching",
    "Minimax",
    "Model",
    "ModelAverage",
    "PotentialOutcomes",
    "PropensityFit",
    "Result",
    "Scenario",
    "Scores",
    "Semiparametric",
    "Statistic",
    "Status",
    "Strategy",
    "Study",
    "Subclassification",
    "SurvivalResult",
    "arm_means",
    "by_group",
    "collect",
    "compare",
    "datasets",
    "dose_response",
    "effects",
    "equations",
    "estimate",
    "fit_propensity",
    "incremental",
    "inference",
    "load_study",
    "marginal_model",
    "per_protocol",
    "person_periods",
    "pool",
    "propensity",
    "scenarios",
    "simulate",
    "solvers",
    "subgroups",
    "survival",
    "uncompiled",
]

_SUBMODULES = (
    "datasets",
    "effects",
    "equations",
    "inference",
    "propensity",
    "scenarios",
    "solvers",
)

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        """Import on first use, so that `causaljax --help` does not wait for JAX."""
        if name in _SUBMODULES:
            return importlib.import_module(f"causaljax.{name}")
        if name in __all__:
            for layer in (
                "core",
                "models",
                "pipeline",
                "results",
                "analysis",
                "replicates",
                "simulation",
            ):
                with without_collecting():
                    module = importlib.import_module(f"causaljax.{layer}")
                if name in module.__all__:
                    globals()[name] = getattr(module, name)
                    return globals()[name]
        raise AttributeError(f"module 'causaljax' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__all__", "__version__"]
