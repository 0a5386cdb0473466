"""What a search gives, how it tells of its progress, and how it is stopped."""

import contextlib
import signal
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxorpd.support.programs import compile_clock

Progress = Callable[[int, int], object]  # called with the iterations done and their total


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """What a search found, in physical units. A later stage may refine it before it is reported."""

    best: Float[np.ndarray, "n control"]  # one row, or a front
    last: Float[np.ndarray, "pop control"]  # the final generation
    history: dict[str, np.ndarray]
    fronts: list[dict[str, Any]] = field(default_factory=list)  # as in `Result`
    # If nothing is feasible: the limits that a polish could not meet together.
    conflict: list[dict[str, Any]] = field(default_factory=list)
    evaluations: int
    seconds: float
    compile_seconds: float
    interrupted: bool = False


class Stopwatch:
    """Keeps the time spent on compiling apart, whenever in a run that happens."""

    def __init__(self) -> None:
        self._began, self._compiled = time.perf_counter(), compile_clock()

    def times(self, runs: int = 1) -> dict[str, Any]:
        """Runs that were done together are each charged an equal part."""
        compiling = compile_clock() - self._compiled
        running = time.perf_counter() - self._began - compiling
        return {"seconds": running / runs, "compile_seconds": compiling / runs}

    def times_after(self, earlier: Outcome) -> dict[str, Any]:
        """With those of the stage before."""
        return {name: getattr(earlier, name) + spent for name, spent in self.times().items()}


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
    ours = in_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if ours:
        signal.signal(signal.SIGINT, on_interrupt)
    try:
        yield stop
    except KeyboardInterrupt:
        stop.set()
    finally:
        if ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)
