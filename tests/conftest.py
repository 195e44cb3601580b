import gc
import os
from pathlib import Path

import jax
import pytest
from hypothesis import Phase, settings

# With a core each, the workers' threads do not get in each other's way.
if (worker := os.environ.get("PYTEST_XDIST_WORKER")) and hasattr(os, "sched_setaffinity"):
    cores = sorted(os.sched_getaffinity(0))
    if len(cores) == int(os.environ["PYTEST_XDIST_WORKER_COUNT"]):
        os.sched_setaffinity(0, {cores[int(worker.removeprefix("gw")) % len(cores)]})

# Compiling is most of the suite's time, and these flags cut it by more than half. Set XLA_FLAGS,
# even to nothing, to test fully optimised code, as one of CI's runs does.
QUICK = [
    "--xla_backend_optimization_level=0",
    "--xla_llvm_disable_expensive_passes=true",
    "--xla_cpu_parallel_codegen_split_count=1",
]
if jax.__version_info__ < (0, 11):
    QUICK.append("--xla_cpu_use_fusion_emitters=false")
os.environ.setdefault("XLA_FLAGS", " ".join(QUICK))
# Tracing makes so many objects that collecting them took a twentieth of the time.
gc.set_threshold(50_000)
os.environ["MPLBACKEND"] = "Agg"
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_num_cpu_devices", 4)
# No shrinking: each failing example may compile again, and the inputs are only seeds.
settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    phases=[Phase.generate],
)
settings.load_profile("quick")


@pytest.fixture
def float32():
    """JAX as users find it, without 64-bit types."""
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)


@pytest.fixture(scope="session")
def data():
    if "CGJAX_DATA" not in os.environ:
        pytest.skip("CGJAX_DATA does not name the folder of test data")
    return Path(os.environ["CGJAX_DATA"])


@pytest.fixture
def compiles():
    """A list that grows by one with each XLA compilation."""
    events = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            events.append(duration)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture(autouse=True, scope="module")
def _release_programs():
    # Thousands of live programs would run into the system's limit on memory maps.
    yield
    jax.clear_caches()
