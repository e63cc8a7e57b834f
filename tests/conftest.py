import atexit
import gc
import os
import shutil
import tempfile
from pathlib import Path

import jax
import pytest

# Optimising is most of the compile time, which is most of the tests' time.
FLAGS = "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true"
if jax.__version_info__[:2] == (0, 10):  # XLA stops at a flag that it does not know.
    FLAGS += " --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
os.environ.setdefault("XLA_FLAGS", FLAGS)
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:  # One for this run, and for what it starts.
    os.environ["JAX_COMPILATION_CACHE_DIR"] = CACHE = tempfile.mkdtemp()
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    jax.config.update("jax_compilation_cache_dir", CACHE)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    atexit.register(shutil.rmtree, CACHE, ignore_errors=True)
# The rest is mostly tracing, which these two make cheaper.
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(200_000, 50, 100)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")


def pytest_configure(config):
    # One worker may read an entry that another is still writing. It then compiles for itself.
    config.addinivalue_line("filterwarnings", "ignore:Error reading persistent compilation cache")


@pytest.fixture(scope="session")
def public_data():
    """The folder of public problems, which is not part of the repository."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public problems are not in ../shared/data")
    return folder


@pytest.fixture
def compilations():
    """The names of the functions that XLA compiles during a test."""
    names = []

    def note(event, _, fun_name=""):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(note)
    yield names
    jax.monitoring.unregister_event_duration_listener(note)


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield
