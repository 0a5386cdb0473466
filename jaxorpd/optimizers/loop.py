"""A whole search: compiled once, and run in chunks so that it can show progress and be stopped."""

import contextlib
import functools
import signal
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxorpd.optimizers.generation import Found, Generations
from jaxorpd.optimizers.protocol import Space

Progress = Callable[[int, int], object]  # called with the iterations done and their total

_LONGEST_CHUNK = 10
_NUMBERS_PER_CHUNK = 2_000_000  # of candidates' controls: a fraction of a second


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """What a search found, in physical units. A later stage may refine it before it is reported."""

    best: Float[np.ndarray, "n control"]  # one row, or a front
    last: Float[np.ndarray, "pop control"]  # the final generation
    history: dict[str, np.ndarray]
    evaluations: int
    seconds: float
    compile_seconds: float
    interrupted: bool = False


def chunk_length(space: Space) -> int:
    """Generations between two looks at the clock. It divides the run, so one length serves."""
    by_size = _NUMBERS_PER_CHUNK // (space.population * space.dim)
    longest = max(1, min(_LONGEST_CHUNK, space.iterations // 10, by_size))
    return max(n for n in range(1, longest + 1) if space.iterations % n == 0)


def search(generations: Generations, seed: int, progress: Progress | None = None) -> Outcome:
    """Run to the end, or to the end of the chunk in which Ctrl-C is pressed."""
    total = generations.method.space.iterations
    began = time.perf_counter()
    start, advance = _compiled(generations, jax.config.values["jax_default_device"])
    compiled = time.perf_counter()

    carry = start(np.int64(seed))
    chunks: list[dict[str, np.ndarray]] = []
    with stop_on_interrupt() as stop:
        while len(chunks) * generations.length < total and not stop.is_set():
            carry, rows, found = advance(carry)
            chunks.append({name: np.array(column) for name, column in rows.items()})
            if progress:
                progress(len(chunks) * generations.length, total)
    if not chunks:
        raise KeyboardInterrupt
    times = time.perf_counter() - compiled, compiled - began
    return outcome_of(generations, chunks, found, *times, interrupted=stop.is_set())


def outcome_of(
    generations: Generations,
    chunks: list[dict[str, np.ndarray]],
    found: Found,
    seconds: float,
    compile_seconds: float,
    interrupted: bool = False,
) -> Outcome:
    """From all the rows that ``advance`` gave, and where it stood at last."""
    history = {name: np.concatenate([rows[name] for rows in chunks]) for name in chunks[0]}
    history["feasible_share"] = history.pop("feasible") / len(found.last)
    return Outcome(
        best=_best_rows(generations, jax.device_get(found)),
        last=np.asarray(found.last),
        history=history,
        evaluations=int(history["evaluations"][-1]),
        seconds=seconds,
        compile_seconds=compile_seconds,
        interrupted=interrupted,
    )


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


@functools.lru_cache(maxsize=32)
def _compiled(generations: Generations, _device: object) -> tuple[Any, Any]:
    start = jax.jit(generations.start).lower(np.int64(0))
    return start.compile(), jax.jit(generations.advance).lower(start.out_info).compile()


def _best_rows(generations: Generations, found: Found) -> Float[np.ndarray, "n control"]:
    if len(generations.objectives) == 1 or found.front is None or not np.any(found.in_front):
        return np.asarray(found.best.x)[None]
    front = np.asarray(found.front)
    if found.best.adjusted:
        # Archives keep what was asked for, not what was held.
        front = np.asarray(generations.problem.evaluate(front, generations.objectives).held)
    return front[np.asarray(found.in_front)]
