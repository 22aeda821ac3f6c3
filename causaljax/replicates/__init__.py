"""Compiling and running the replicates of a simulation study."""

from causaljax.replicates._bytecode import PYTHON
from causaljax.replicates._coding import Coding
from causaljax.replicates._compiled import Demand
from causaljax.replicates._footprint import ITSELF, LIST, footprint_of, users_parts
from causaljax.replicates._functions import FunctionJob
from causaljax.replicates._jobs import ModelJob
from causaljax.replicates._kept import KEPT, Kept
from causaljax.replicates._parcel import NotPortable, NotReceived, Parcel, parcel_named
from causaljax.replicates._parts import ALWAYS, LIMITS, OF_THE_CODE, Part, blank, joined
from causaljax.replicates._population import exact_truths, population_truths
from causaljax.replicates._potential_outcomes import PotentialOutcomes, Target
from causaljax.replicates._python import DRAW, Call, Outcome
from causaljax.replicates._randomness import check_randomness
from causaljax.replicates._replicate import Replicate
from causaljax.replicates._returned import check_returned
from causaljax.replicates._runner import Pace, Runner
from causaljax.replicates._scenario import Columns, Scenario
from causaljax.replicates._trials import Tried, more_samples, try_draw, try_methods, try_triples
from causaljax.replicates._uncompiled import one_thread, uncompiled
from causaljax.replicates._workers import Workers, workers_repay

__all__ = [
    "ALWAYS",
    "DRAW",
    "ITSELF",
    "KEPT",
    "LIMITS",
    "LIST",
    "OF_THE_CODE",
    "PYTHON",
    "Call",
    "Coding",
    "Columns",
    "Demand",
    "FunctionJob",
    "Kept",
    "ModelJob",
    "NotPortable",
    "NotReceived",
    "Outcome",
    "Pace",
    "Parcel",
    "Part",
    "PotentialOutcomes",
    "Replicate",
    "Runner",
    "Scenario",
    "Target",
    "Tried",
    "Workers",
    "blank",
    "check_randomness",
    "check_returned",
    "exact_truths",
    "footprint_of",
    "joined",
    "more_samples",
    "one_thread",
    "parcel_named",
    "population_truths",
    "try_draw",
    "try_methods",
    "try_triples",
    "uncompiled",
    "users_parts",
    "workers_repay",
]
