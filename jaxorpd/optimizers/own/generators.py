"""Random numbers that are drawn on the host, and not from a JAX key."""

import gc
import random
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

_GLOBAL: Any = np.random.mtrand._rand  # what np.random.seed and np.random.rand work on
GLOBAL_GENERATORS = _GLOBAL, vars(random)["_inst"]  # of NumPy, and of Python
# Dask's own thread draws in these while a run goes on: to estimate sizes, and to wait or choose.
_DRAWING_IN_DASK = "dask.sizeof", "distributed.comm.core", "distributed.utils_comm"


def keep_dask_off_the_globals() -> None:
    """Give Dask generators of its own, or it would take numbers from a seeded run's sequence."""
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
        self.saw_a_new_generator = False  # of NumPy, in the latest call

    def draws(self, call: Callable[[], object]) -> bool:
        _GLOBAL.random()  # Otherwise a call that seeds it would leave it as the last call did.
        before = self._states()
        with _python_events() as events:
            call()
        self.saw_a_new_generator = "seeding" in events
        return "draw" in events or self._states() != before

    def _states(self) -> str:
        with np.printoptions(threshold=8):  # Every draw moves a counter, which is still shown.
            return repr([_GLOBAL.get_state(False), *(each.state for each in self._generators)])


@contextmanager
def _python_events() -> Iterator[set[str]]:
    """Collect this thread's draws and seedings, also of a generator seeded from the system."""
    events: set[str] = set()

    def watch(frame: Any, event: str, function: Any) -> None:
        if event == "c_call" and (
            isinstance(getattr(function, "__self__", None), random.Random)
            or getattr(function, "__name__", "") == "urandom"
        ):
            events.add("draw")
        elif event == "call" and frame.f_code.co_name == "inner":
            # NumPy's seeding is compiled, but passes through the wrapper of np.errstate.
            wrapped = getattr(frame.f_locals.get("func"), "__name__", "")
            if wrapped == "generate_state":
                events.add("seeding")

    if sys.getprofile() is not None:  # A running profiler could not be put back afterwards.
        yield events
        return
    sys.setprofile(watch)
    try:
        yield events
    finally:
        sys.setprofile(None)
