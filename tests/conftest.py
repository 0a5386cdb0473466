import atexit
import os
import shutil
import tempfile
from pathlib import Path

import pytest

# The suite runs one process per core; the tests of sharding start processes of their own.
os.environ.setdefault("JAXORPD_CORES", "1")

# Compiling is most of the suite's time. All its processes share one cache, and not the user's.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="jaxorpd-tests-")
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.1"
    atexit.register(shutil.rmtree, os.environ["JAX_COMPILATION_CACHE_DIR"], ignore_errors=True)


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_make_scheduler(config, log):
    """A file's tests share compiled code, so they stay in one process."""
    from xdist.scheduler import LoadFileScheduling

    return LoadFileScheduling(config, log)


@pytest.fixture(scope="session")
def shared():
    """A folder of outside test files beside the checkout; tests that need it may skip."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "feeders").is_dir():
        pytest.skip("the outside test files are not here")
    return folder


@pytest.fixture(scope="module")
def quick_compiling():
    """For a file that compiles much and runs little: the same programs in half the time."""
    import jax

    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture
def plan(request, monkeypatch):
    """Parametrise it indirectly with "cpu" or "gpu": code that is traced anew plans for that."""
    from jaxorpd_kernels import placement

    memory = {"cpu": None, "gpu": 2**33}[request.param]
    monkeypatch.setattr(placement, "accelerator_memory", lambda: memory)
