"""One run, wherever it happens: in this process, or on a Dask worker."""

import dataclasses
import functools
import json
import pickle
import threading
import traceback
import warnings
from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from jaxorpd import __version__, devices
from jaxorpd.errors import InputError, Notice
from jaxorpd.runs.record import result_to_dict
from jaxorpd.runs.solve import Prepared, prepare
from jaxorpd.study import Study

# Warnings are caught for the whole process, and a run uses all of its cores.
_ONE_AT_A_TIME = threading.Lock()


@dataclass(frozen=True)
class Job:
    """What the runs of one key have in common."""

    study: Study
    arguments: Mapping[str, Any]  # of `prepare`


class Outcome(NamedTuple):
    record: dict[str, Any] | None = None
    failure: str = ""  # the cause on one line, then the traceback
    notices: Sequence[str] = ()


def run_here(
    jobs: Mapping[str, Job], runs: Sequence[tuple[str, int]]
) -> Generator[tuple[str, int, Outcome], None, None]:
    """One seed after another: on a CPU, a vmap over seeds is no faster."""

    @functools.lru_cache(maxsize=1)
    def prepared(key: str) -> Prepared:
        return prepare(jobs[key].study, **jobs[key].arguments)

    for key, seed in runs:
        yield key, seed, _attempt(functools.partial(prepared, key), seed)


def run_sent(study: bytes, arguments: str, seed: int, version: str) -> Outcome:
    """A Dask task. The study comes pickled, so the worker needs none of the user's files."""
    if version != __version__:
        return Outcome(failure=f"the worker has jaxorpd {__version__}, and the sweep {version}")
    with _ONE_AT_A_TIME:
        return _attempt(functools.partial(_prepared, study, arguments), seed)


def described(error: BaseException) -> str:
    cause = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
    return " ".join(cause.split()) + "\n\n" + "".join(traceback.format_exception(error))


@functools.lru_cache(maxsize=4)
def _prepared(study: bytes, arguments: str) -> Prepared:
    return prepare(_unpickled(study), **json.loads(arguments))


@functools.lru_cache(maxsize=4)
def _unpickled(study: bytes) -> Study:
    return pickle.loads(study)


def _attempt(prepared: Callable[[], Prepared], seed: int) -> Outcome:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", Notice)
        try:
            solver = dataclasses.replace(prepared(), cross_check_front=False)
            with devices.using(solver.device):
                result = solver.run(seed)
                if result.interrupted:
                    raise KeyboardInterrupt  # half a run is not a result
                record = result_to_dict(result, solver.study)
        except Exception as error:
            return Outcome(failure=described(error))
    return Outcome(record, notices=[str(warning.message) for warning in caught])
