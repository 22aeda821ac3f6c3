"""Simulation studies: scenarios, the batched runner, checkpoints and performance measures."""

from causaljax.simulation._scenario import Scenario
from causaljax.simulation._simulate import simulate
from causaljax.simulation._study import Study, load_study

__all__ = ["Scenario", "Study", "load_study", "simulate"]
