import atexit
import gc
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

gc.set_threshold(100_000)  # as the command line does: tracing makes many objects and little garbage

# The first walks all of Python's objects, which grow in number. The second would end last, alone.
EARLY = ("test_frozen.py", "test_docs.py")


def pytest_collection_modifyitems(items):
    """Quick compiling lasts once it has begun, so the files without it come first."""

    def place(item):
        early = EARLY.index(item.path.name) if item.path.name in EARLY else len(EARLY)
        return not item.get_closest_marker("as_shipped"), early

    items.sort(key=place)


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_make_scheduler(config, log):
    """A file's tests share compiled code, so they stay in one process."""
    from xdist.scheduler import LoadFileScheduling

    config.option.loadscopereorder = False  # the files go out in our order
    return LoadFileScheduling(config, log)


@pytest.fixture(scope="session")
def shared():
    """A folder of outside test files beside the checkout; tests that need it may skip."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "feeders").is_dir():
        pytest.skip("the outside test files are not here")
    return folder


@pytest.fixture(scope="session")
def quick_from_here_on():
    from quick_compiling import quick_compiling

    with quick_compiling():
        yield


@pytest.fixture(scope="module", autouse=True)
def compiling(request):
    """Only a file marked ``as_shipped`` gets the machine code that users get.

    Mark one that checks that code, or that evaluates so much that quick compiling does not pay.
    """
    if not request.node.get_closest_marker("as_shipped"):
        request.getfixturevalue("quick_from_here_on")


@pytest.fixture
def plan(request, monkeypatch):
    """Parametrise it indirectly with "cpu" or "gpu": code that is traced anew plans for that."""
    from jaxorpd_kernels import placement

    memory = {"cpu": None, "gpu": 2**33}[request.param]
    monkeypatch.setattr(placement, "accelerator_memory", lambda: memory)
