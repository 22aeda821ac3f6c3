"""Planning a simulation study, storing it, and measuring the methods' performance."""

from causaljax.simulation._simulate import simulate
from causaljax.simulation._study import Study, load_study

__all__ = ["Study", "load_study", "simulate"]
