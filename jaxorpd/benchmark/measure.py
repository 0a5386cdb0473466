"""Throughput and peak memory against population and network size, on each device."""

import datetime
import itertools
import platform
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import jax
import numpy as np
import psutil

from jaxorpd.benchmark.file import Benchmark, Cell, Device, Measurement, Skipped
from jaxorpd.optimizers.outcome import Progress
from jaxorpd.optimizers.parameters import whole_number
from jaxorpd.problem.study import Study
from jaxorpd.runs.load import load
from jaxorpd.runs.options import RunOptions
from jaxorpd.runs.record import package_versions
from jaxorpd.runs.solve import prepare
from jaxorpd.support import devices, hardware
from jaxorpd.support.errors import InputError, notify
from jaxorpd_kernels import placement

STUDIES = ("ieee30_19", "ieee57_25", "ieee118_77")
POPULATIONS = (1, 100, 10_000, 1_000_000)
ALGORITHM, ITERATIONS = "pso", 10
_SHORTEST_REPEAT = 0.05  # seconds; a quicker call is timed in a loop
_MEMORY_POLL = 0.005  # seconds


def benchmark(
    studies: Sequence[str],
    device: str | None,
    populations: Sequence[int],
    repeats: int,
    longest: float,
    progress: Progress,
) -> Benchmark:
    """Measure each cell, unless a repeat would exceed ``longest`` s. Ctrl-C keeps what is done."""
    sizes = sorted({whole_number("population", size, 1) for size in populations or POPULATIONS})
    whole_number("repeats", repeats, 1)
    if not longest > 0:
        raise InputError(f"the longest repeat must be above 0 seconds, not {longest}")
    with devices.using(device):
        loaded = [load(name) for name in studies or STUDIES]
    kinds = [device] if device else devices.present()
    series = list(itertools.product(kinds, loaded, ("evaluate", "run")))
    cells: list[Measurement | Skipped] = []
    try:
        for kind, study, task in series:
            with devices.using(kind):
                for cell in _series(study, task, sizes, repeats, longest):
                    cells.append(cell)
                    progress(len(cells), len(series) * len(sizes))
    except KeyboardInterrupt:
        notify(f"stopped after {len(cells)} of {len(series) * len(sizes)} measurements")
    return Benchmark(
        created=datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        hardware={
            "processor": hardware.processor_name(),
            "cores": hardware.usable_cores(),
            "memory_bytes": hardware.usable_memory(),
            "system": f"{platform.system()} {platform.machine()}",
        },
        versions=package_versions(),
        algorithm=ALGORITHM,
        iterations=ITERATIONS,
        measurements=[cell for cell in cells if isinstance(cell, Measurement)],
        skipped=[cell for cell in cells if isinstance(cell, Skipped)],
    )


def _series(
    study: Study, task: Any, populations: Sequence[int], repeats: int, longest: float
) -> Iterator[Measurement | Skipped]:
    buses = len(set(study.voltage_profile(study.initial)["bus"]))
    in_use = placement.devices()
    kind = in_use[0].platform
    device_name = hardware.processor_name() if kind == "cpu" else in_use[0].device_kind
    make_task = _evaluation if task == "evaluate" else _run
    seconds_each = 0.0  # per candidate, at the last population
    for population in populations:
        cell = Cell(
            device=Device(kind=kind, name=device_name, count=len(in_use)),
            study=study.name,
            buses=buses,
            controls=len(study.controls),
            task=task,
            population=population,
        )
        if (expected := seconds_each * population) > longest:
            yield Skipped(**dict(cell), reason=f"a repeat would take about {expected:.0f} s")
            continue
        try:
            with devices.explaining_lack_of_memory():
                measured = _measure(cell, make_task(study, population), repeats)
        except (devices.OutOfMemory, MemoryError):
            yield Skipped(**dict(cell), reason="it does not fit the device's memory")
        except InputError as error:
            yield Skipped(**dict(cell), reason=str(error))
        else:
            seconds_each = min(measured.seconds) / population
            yield measured


# One call of a task gives its seconds, the candidates evaluated, and the share that converged.
Task = Callable[[], tuple[float, int, float | None]]


def _evaluation(study: Study, population: int) -> Task:
    if 3 * 8 * population * len(study.controls) > devices.memory():
        raise InputError(f"{population:,} candidates do not fit in memory")
    x = jax.block_until_ready(study.sample(jax.random.key(0), population))
    objectives = study.standard_objectives[:2]

    def call() -> tuple[float, int, float | None]:
        began = time.perf_counter()
        out = jax.block_until_ready(study.evaluate(x, objectives))
        return time.perf_counter() - began, population, float(np.mean(np.asarray(out.converged)))

    return call


def _run(study: Study, population: int) -> Task:
    options = RunOptions(ALGORITHM, study.default_objectives[:1], population, ITERATIONS)
    prepared = prepare(study, options)

    def call() -> tuple[float, int, float | None]:
        result = prepared.run()
        if result.interrupted:
            raise KeyboardInterrupt
        return result.seconds, result.evaluations, None

    return call


def _measure(cell: Cell, call: Task, repeats: int) -> Measurement:
    began = time.perf_counter()
    call()
    first = time.perf_counter() - began
    with _peak_memory() as peak:  # Polling would slow the timed calls.
        began = time.perf_counter()
        _, candidates, converged = call()
        warm = time.perf_counter() - began
    calls = max(1, int(_SHORTEST_REPEAT / warm))
    return Measurement(
        **dict(cell),
        candidates=candidates,
        seconds=[sum(call()[0] for _ in range(calls)) / calls for _ in range(repeats)],
        compile_seconds=max(first - warm, 0.0),
        peak_memory_bytes=max(peak),
        converged_share=converged,
    )


@contextmanager
def _peak_memory() -> Iterator[list[int]]:
    """Yield a list that fills with readings of the bytes in use."""
    process, in_use, done = psutil.Process(), placement.devices(), threading.Event()

    def reading() -> int:
        with suppress(TypeError, KeyError):  # A CPU device keeps no statistics.
            return sum(device.memory_stats()["bytes_in_use"] for device in in_use)
        return process.memory_info().rss

    readings = [reading()]

    def poll() -> None:
        while not done.wait(_MEMORY_POLL):
            readings.append(reading())

    poller = threading.Thread(target=poll)
    poller.start()
    try:
        yield readings
    finally:
        done.set()
        poller.join()
