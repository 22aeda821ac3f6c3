import collections
import gc
import os
from importlib import metadata

os.environ["MPLBACKEND"] = "Agg"
os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"  # in the processes that tests start

import jax
import pytest
from hypothesis import HealthCheck, settings

import causaljax as cj
from tests.helpers import is_its_turn, memory_maps

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=8,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--optimise", action="store_true", help="optimise, for tests that run long")
    parser.addoption("--write-output", action="store_true", help="update what is shown as printed")
    parser.addoption("--turn", type=int, help="which share of the extended tests to run")
    parser.addoption("--generated", type=int, default=18, help="how many generated cases to run")


def pytest_collection_modifyitems(config, items):
    """With --turn, keep one share of the slow cases that are marked `extended`."""
    if config.option.turn is None:
        return
    places, kept, left = collections.Counter(), [], []
    for item in items:
        marks = {mark.name for mark in item.iter_markers()}
        if "extended" in marks and marks & {"slow", "manual"}:
            test = item.nodeid.partition("[")[0]
            places[test] += 1
            if not is_its_turn(test, places[test], config.option.turn):
                left.append(item)
                continue
        kept.append(item)
    config.hook.pytest_deselected(items=left)
    items[:] = kept


def pytest_configure(config):
    """Compilation is most of the suite's time, so spend little on it, and only once."""
    flags = []
    if metadata.version("jaxlib").startswith("0.10."):  # later versions lack the old emitters
        flags.append("--xla_cpu_use_fusion_emitters=false")
    flags.append(f"--xla_backend_optimization_level={int(config.option.optimise)}")
    flags += [
        "--xla_llvm_disable_expensive_passes=true",
        "--xla_cpu_parallel_codegen_split_count=1",
    ]
    os.environ.setdefault("XLA_FLAGS", " ".join(flags))
    jax.config.update("jax_traceback_in_locations_limit", 0)
    gc.set_threshold(100_000, 20, 20)  # tracing makes many objects, and little garbage
    if cache := getattr(config, "cache", None):
        jax.config.update("jax_enable_compilation_cache", True)
        jax.config.update("jax_compilation_cache_dir", str(cache.mkdir("programs")))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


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
