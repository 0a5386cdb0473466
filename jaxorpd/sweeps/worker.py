"""Does a sweep's runs, in this process or on a Dask worker."""

import dataclasses
import functools
import itertools
import pickle
import threading
import traceback
import warnings
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from jaxorpd import __version__
from jaxorpd.optimizers.own.generators import keep_dask_off_the_globals
from jaxorpd.problem.study import Study
from jaxorpd.runs.options import RunOptions
from jaxorpd.runs.record import result_to_dict
from jaxorpd.runs.solve import Prepared, prepare
from jaxorpd.support import devices
from jaxorpd.support.errors import Notice, cause_of
from jaxorpd.sweeps.batch import SeedRunner
from jaxorpd.sweeps.file import MOST_RUNS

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
        prepared = functools.partial(prepare, jobs[key].study, jobs[key].options)
        for seed, attempt in zip(seeds, _attempts(prepared, seeds), strict=True):
            yield key, seed, attempt


def run_sent(study: bytes, options: bytes, seeds: list[int], version: str) -> list[Attempt]:
    """A Dask task. The study comes pickled, so the worker needs none of the user's files."""
    if version != __version__:
        cause = f"the worker has jaxorpd {__version__}, and the sweep {version}"
        return [Attempt(failure=cause)] * len(seeds)
    keep_dask_off_the_globals()
    with _ONE_AT_A_TIME:
        return list(_attempts(functools.partial(_prepared, study, options), seeds))


def failure_text(error: BaseException) -> str:
    return " ".join(cause_of(error).split()) + "\n\n" + "".join(traceback.format_exception(error))


@functools.lru_cache(maxsize=4)
def _prepared(study: bytes, options: bytes) -> Prepared:
    return prepare(_unpickled(study), pickle.loads(options))


@functools.lru_cache(maxsize=4)
def _unpickled(study: bytes) -> Study:
    return pickle.loads(study)


def _attempts(prepared: Callable[[], Prepared], seeds: Sequence[int]) -> Iterator[Attempt]:
    @functools.cache  # Built within an attempt, so that an error in preparing fails only the run.
    def runner() -> SeedRunner:
        return SeedRunner(dataclasses.replace(prepared(), cross_check_front=False), seeds)

    return (_attempt(runner, seed) for seed in seeds)


def _attempt(runner: Callable[[], SeedRunner], seed: int) -> Attempt:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", Notice)
        try:
            with devices.using(runner().prepared.device):
                result = runner().run(seed)
                if result.interrupted:
                    raise KeyboardInterrupt  # Half a run is not a result.
                record = result_to_dict(result, runner().prepared.study)
        except Exception as error:
            return Attempt(failure=failure_text(error))
    return Attempt(record, notices=[str(warning.message) for warning in caught])
