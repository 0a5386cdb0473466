"""Does a sweep's runs, in this process or on a Dask worker.

Several seeds are searched together, where one population leaves tiles or a GPU partly idle. A
batch's width depends only on the run's settings and the device.
"""

import dataclasses
import functools
import itertools
import pickle
import threading
import traceback
import warnings
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxorpd import __version__
from jaxorpd.optimizers import fused
from jaxorpd.optimizers.outcome import Outcome
from jaxorpd.optimizers.own.generators import keep_dask_off_the_globals
from jaxorpd.problem.study import Study
from jaxorpd.runs.options import RunOptions
from jaxorpd.runs.record import result_to_dict
from jaxorpd.runs.result import Result
from jaxorpd.runs.solve import Prepared, prepare
from jaxorpd.support import devices
from jaxorpd.support.errors import Notice, cause_of
from jaxorpd.sweeps.file import MOST_RUNS
from jaxorpd_kernels import placement

WIDEST_BATCH = 32  # seeds; a sweep that is killed loses at most this many runs
_MOST_TILES = 16  # in a batch on a CPU
_MOST_NUMBERS = 100_000  # control values in that batch, so that a large network stores runs soon
_MOST_CANDIDATES = 16_384  # in a batch on a GPU
_MEMORY_SHARE = 0.25
# Warnings are caught for the whole process, and a run uses all of its cores.
_ONE_AT_A_TIME = threading.Lock()


class Job(NamedTuple):
    """What the runs of one key have in common."""

    study: Study
    options: RunOptions


class Attempt(NamedTuple):
    record: dict[str, Any] | None = None
    failure: str = ""  # the cause on one line, then the traceback
    notices: Sequence[str] = ()


def tasks(runs: Sequence[tuple[str, int]], seeds_each: int) -> Iterator[tuple[str, list[int]]]:
    """Split consecutive runs of one key into tasks of at most ``seeds_each`` seeds."""
    for key, same in itertools.groupby(runs, key=lambda run: run[0]):
        seeds = [seed for _, seed in same]
        yield from ((key, seeds[k : k + seeds_each]) for k in range(0, len(seeds), seeds_each))


def run_here(
    jobs: Mapping[str, Job], runs: Sequence[tuple[str, int]]
) -> Generator[tuple[str, int, Attempt], None, None]:
    for key, seeds in tasks(runs, MOST_RUNS):
        runner = _SeedRunner(functools.partial(prepare, *jobs[key]), seeds)
        for seed in seeds:
            yield key, seed, runner.attempt(seed)


def run_sent(study: bytes, options: bytes, seeds: list[int], version: str) -> list[Attempt]:
    """A Dask task. The study comes pickled, so the worker needs none of the user's files."""
    if version != __version__:
        cause = f"the worker has jaxorpd {__version__}, and the sweep {version}"
        return [Attempt(failure=cause)] * len(seeds)
    keep_dask_off_the_globals()
    with _ONE_AT_A_TIME:
        runner = _SeedRunner(functools.partial(_prepare_pickled, study, options), seeds)
        return [runner.attempt(seed) for seed in seeds]


def failure_text(error: BaseException) -> str:
    return " ".join(cause_of(error).split()) + "\n\n" + "".join(traceback.format_exception(error))


@functools.lru_cache(maxsize=4)
def _prepare_pickled(study: bytes, options: bytes) -> Prepared:
    return prepare(_unpickled(study), pickle.loads(options))


@functools.lru_cache(maxsize=4)
def _unpickled(study: bytes) -> Study:
    return pickle.loads(study)


class _SeedRunner:
    """Runs any of ``seeds``. If they are asked for in order, each is searched only once."""

    def __init__(self, preparing: Callable[[], Prepared], seeds: Sequence[int]) -> None:
        self._preparing, self._seeds = preparing, seeds
        self._searched: dict[int, Outcome] = {}

    def attempt(self, seed: int) -> Attempt:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", Notice)
            try:
                with devices.using(self._prepared.device):
                    result = self._run(seed)
                    if result.interrupted:
                        raise KeyboardInterrupt  # Half a run is not a result.
                    record = result_to_dict(result, self._prepared.study)
            except Exception as error:
                return Attempt(failure=failure_text(error))
        return Attempt(record, notices=[str(warning.message) for warning in caught])

    @functools.cached_property  # Built within an attempt, so that an error fails only the run.
    def _prepared(self) -> Prepared:
        return dataclasses.replace(self._preparing(), cross_check_front=False)

    def _run(self, seed: int) -> Result:
        if self._width == 1:
            return self._prepared.run(seed)
        if seed not in self._searched:
            batch = self._seeds[self._seeds.index(seed) :][: self._width]
            outcomes = self._prepared.search_together(batch, width=self._width)
            self._searched = dict(zip(batch, outcomes, strict=True))
        return self._prepared.finish(self._searched.pop(seed), seed)

    @functools.cached_property
    def _width(self) -> int:
        prepared, memory = self._prepared, placement.accelerator_memory()
        if prepared.method is None or prepared.method.draws_on_host:
            return 1
        if memory is None:
            capacity = min(_MOST_TILES * prepared.problem.tile, _MOST_NUMBERS // prepared.space.dim)
            return int(np.clip(capacity // prepared.population, 1, WIDEST_BATCH))
        width = min(WIDEST_BATCH, _MOST_CANDIDATES // prepared.population)
        if width < 2 or not prepared.is_fused:
            return 1
        _, advance = fused.programs(prepared.search, 1, placement.devices()[0])
        usage = advance.executable.memory_analysis()
        size = usage.temp_size_in_bytes + usage.argument_size_in_bytes + usage.output_size_in_bytes
        return int(np.clip(_MEMORY_SHARE * memory // size, 1, width))
