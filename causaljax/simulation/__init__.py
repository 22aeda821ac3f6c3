"""Simulation studies: scenarios, the batched runner, checkpoints and performance measures."""

from causaljax.simulation._published import kang_schafer, orihara, orihara_methods
from causaljax.simulation._scenario import Scenario
from causaljax.simulation._simulate import simulate
from causaljax.simulation._study import Study, load_study

__all__ = [
    "Scenario",
    "Study",
    "kang_schafer",
    "load_study",
    "orihara",
    "orihara_methods",
    "simulate",
]
