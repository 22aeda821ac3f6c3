import gc
import os
from importlib import metadata

# Compilation is most of the suite's time, and these emitters halve it. Later versions lack them.
if metadata.version("jaxlib").startswith("0.10."):
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
os.environ["MPLBACKEND"] = "Agg"
os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"

import jax
import pytest
from hypothesis import HealthCheck, settings

import causaljax as cj
from tests.helpers import memory_maps

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=8,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _release_compiled_code():
    """JAX keeps every jitted program, and the process would run out of memory maps."""
    yield
    if memory_maps() > 30_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def x64():
    """For tests of the array functions, which also may not promote ranks implicitly."""
    with jax.enable_x64(True), jax.numpy_rank_promotion("raise"):
        yield


@pytest.fixture
def lalonde():
    return cj.datasets.lalonde()


@pytest.fixture
def nhefs():
    return cj.datasets.nhefs()


@pytest.fixture
def compilations():
    """A list that grows by one with each compilation."""
    seen = []

    def listen(event, *_, **__):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
