"""Random numbers that are drawn on the host, and not from a JAX key."""

import gc
import random
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

_GLOBAL: Any = np.random.mtrand._rand  # what np.random.seed and np.random.rand work on
# Dask's own thread draws in these while a run goes on: to estimate sizes, and to wait or choose.
_DRAWING_IN_DASK = "dask.sizeof", "distributed.comm.core", "distributed.utils_comm"


def global_generators() -> tuple[Any, Any]:
    """NumPy's and Python's."""
    return _GLOBAL, vars(random)["_inst"]


def keep_dask_off_the_globals() -> None:
    """Or it would take numbers from a run's sequence, at moments that no seed decides."""
    for name in _DRAWING_IN_DASK:
        if getattr(sys.modules.get(name), "random", None) is random:
            vars(sys.modules[name])["random"] = random.Random()


@contextmanager
def seeded_globals(seed: int) -> Iterator[None]:
    """Seed NumPy's and Python's global generators, and put them back afterwards."""
    before = _GLOBAL.get_state(legacy=False), random.getstate()
    _GLOBAL.seed(seed if seed < 2**32 else divmod(seed, 2**32))
    random.seed(seed)
    try:
        yield
    finally:
        _GLOBAL.set_state(before[0])
        random.setstate(before[1])


class DrawWatch:
    """Tells whether a call draws from any generator of NumPy or Python that exists."""

    def __init__(self) -> None:
        kinds = set(np.random.BitGenerator.__subclasses__())
        self._generators = [each for each in gc.get_objects() if type(each) in kinds]

    def draws(self, call: Callable[[], object]) -> bool:
        before = self._states()
        with _python_draws() as drawn:
            call()
        return bool(drawn) or self._states() != before

    def _states(self) -> str:
        with np.printoptions(threshold=8):  # a position or a counter moves with every draw
            return repr([_GLOBAL.get_state(False), *(each.state for each in self._generators)])


@contextmanager
def _python_draws() -> Iterator[list[Any]]:
    """Of this thread alone. It also sees a generator that is seeded from the system."""
    drawn: list[Any] = []

    def watch(frame: Any, event: str, function: Any) -> None:
        if event == "c_call" and (
            isinstance(getattr(function, "__self__", None), random.Random)
            or getattr(function, "__name__", "") == "urandom"
        ):
            drawn.append(function)

    if sys.getprofile() is not None:  # a profiler could not be put back
        yield drawn
        return
    sys.setprofile(watch)
    try:
        yield drawn
    finally:
        sys.setprofile(None)
