"""The outcome of a search or a refinement, and their progress, timing and interruption."""

import contextlib
import signal
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from jaxtyping import Float

from jaxorpd.support.programs import compile_clock

Progress = Callable[[int, int], object]  # called with the iterations done and their total


def no_progress(done: int, total: int) -> None:
    """The ``Progress`` of a run that nobody watches."""


class Stopwatch:
    """Measures the time of a run apart from the time that it spends on compiling."""

    def __init__(self) -> None:
        self._began, self._compiled = time.perf_counter(), compile_clock()

    def times(self, runs: int = 1) -> dict[str, Any]:
        """The seconds so far. Runs that were done together are each charged an equal share."""
        compiling = compile_clock() - self._compiled
        running = time.perf_counter() - self._began - compiling
        return {"seconds": running / runs, "compile_seconds": compiling / runs}


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """What a search found, in physical units. Refinements may improve on it."""

    best: Float[np.ndarray, "n control"]  # one row, or a front
    last: Float[np.ndarray, "pop control"]  # the final generation
    history: dict[str, np.ndarray]
    fronts: list[dict[str, Any]] = field(default_factory=list)  # as in `Result`
    # If nothing is feasible, these are the limits that the polish could not meet together.
    conflict: list[dict[str, Any]] = field(default_factory=list)
    evaluations: int
    seconds: float
    compile_seconds: float
    interrupted: bool = False

    def refined(self, best: np.ndarray, evaluations: int, watch: Stopwatch, stopped: bool) -> Self:
        """The outcome after a refinement, whose evaluations and times are added."""
        spent = watch.times() | {"evaluations": evaluations}
        totals = {name: getattr(self, name) + more for name, more in spent.items()}
        return replace(self, best=best, interrupted=stopped, **totals)


Refinement = Callable[[Outcome, int, Progress], Outcome]  # The number is the seed.


@contextlib.contextmanager
def stop_on_interrupt() -> Iterator[threading.Event]:
    """Turn Ctrl-C into an event, so that it cannot strike inside compiled code or its callbacks.

    A second Ctrl-C does not wait, but ends the block at once.
    """
    stop = threading.Event()

    def on_interrupt(*_: object) -> None:
        if stop.is_set():
            raise KeyboardInterrupt
        stop.set()

    in_main = threading.current_thread() is threading.main_thread()
    can_handle = in_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if can_handle:
        signal.signal(signal.SIGINT, on_interrupt)
    try:
        yield stop
    except KeyboardInterrupt:
        stop.set()
    finally:
        if can_handle:
            signal.signal(signal.SIGINT, signal.default_int_handler)
