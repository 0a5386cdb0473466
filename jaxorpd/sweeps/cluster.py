"""Runs on Dask workers. Only this process writes, so the workers need no shared files."""

import itertools
import logging
import os
import pickle
import uuid
from collections.abc import Generator, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import Any

import jax

from jaxorpd import __version__
from jaxorpd.optimizers.own.live import sendable
from jaxorpd.support.errors import InputError, notify
from jaxorpd.support.hardware import usable_cores
from jaxorpd.sweeps.worker import Attempt, Job, failure_text, run_sent, tasks

LOOPBACK = "127.0.0.1"
_CONNECT_SECONDS = 10
_LEAST_IN_FLIGHT = 256  # tasks; an adaptive cluster grows only if it sees a backlog
_TASKS_PER_THREAD = 16  # at least, so that the workers end together
_SEEDS_THAT_FILL_TILES = 8
_NO_CERTIFICATES = "Dask's settings under distributed.comm.tls name no certificates"
_IGNORE_CTRL_C = "import signal; signal.signal(signal.SIGINT, signal.SIG_IGN)"
# JAX's variable and its older name. JAX refuses to start if both are set.
_GPU_SHARE = "XLA_CLIENT_MEM_FRACTION", "XLA_PYTHON_CLIENT_MEM_FRACTION"
_GPU_SHARE_OF_JAX = 0.75
_CACHE_SETTINGS = (
    "jax_compilation_cache_dir",
    "jax_compilation_cache_max_size",
    "jax_persistent_cache_min_compile_time_secs",
)


def import_dask() -> Any:
    try:
        import distributed
    except ImportError:
        raise InputError(
            'workers and schedulers need Dask. In jaxorpd\'s folder: pip install ".[dask]"'
        ) from None
    return distributed


@contextmanager
def connected(workers: int | None, scheduler: Any) -> Iterator[Any]:
    """A client of ``workers`` new local processes, or of an address, a cluster or a client."""
    if isinstance(scheduler, import_dask().Client):
        yield scheduler
    elif workers:
        environment = _inherited(_worker_environment(workers))
        with environment, _local_cluster(workers) as cluster, _client(cluster) as client:
            yield client
    else:
        with _client(scheduler) as client:
            yield client


@contextmanager
def _inherited(variables: Mapping[str, str]) -> Iterator[None]:
    """Set variables for every process that starts in the block, such as a restarted worker.

    Dask's own ``env`` comes too late: a worker has by then imported the user's script, and JAX.
    """
    before = {name: os.environ[name] for name in variables if name in os.environ}
    os.environ.update(variables)
    try:
        yield
    finally:
        for name in variables:
            os.environ.pop(name, None)
        os.environ.update(before)


def _client(target: Any) -> Any:
    kind = import_dask().Client
    client = kind.__new__(kind)
    try:
        client.__init__(target, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, TypeError, ValueError, RuntimeError) as error:
        client.status = "closed"  # Else its finaliser waits for a loop that has stopped.
        cause = _NO_CERTIFICATES if "ssl_context" in str(error) else error
        raise InputError(f"cannot use the Dask scheduler at {target}: {cause}") from None
    return client


def run_on_cluster(
    client: Any, jobs: Mapping[str, Job], runs: Sequence[tuple[str, int]], fewest_seeds: int
) -> Generator[tuple[str, int, Attempt], None, None]:
    """Yield each run's attempt as it ends. Dask gives a dead worker's run to another."""
    threads = sum(client.nthreads().values())
    if not threads:
        notify("the scheduler has no workers yet, so the sweep waits for some")
    options = {key: _pickled(job.options) for key, job in jobs.items()}
    studies: dict[int, Any] = {}
    in_flight: dict[Any, tuple[str, list[int]]] = {}
    finished = import_dask().as_completed(loop=client.loop)
    share = len(runs) // (_TASKS_PER_THREAD * max(1, threads))
    waiting = enumerate(tasks(runs, max(fewest_seeds, min(share, _SEEDS_THAT_FILL_TILES))))

    def submit(count: int) -> None:
        for order, (key, seeds) in itertools.islice(waiting, count):
            study = jobs[key].study
            if id(study) not in studies:  # A task, unlike scattered data, outlives its worker.
                studies[id(study)] = client.submit(bytes, pickle.dumps(study), pure=False)
            arguments = (studies[id(study)], options[key], seeds, __version__)
            name = f"run-{uuid.uuid4().hex}"
            # The priority keeps the order, so that a worker reuses what it has compiled.
            future = client.submit(run_sent, *arguments, key=name, priority=-order)
            in_flight[future] = key, seeds
            finished.add(future)

    try:
        submit(max(_LEAST_IN_FLIGHT, 4 * threads))
        for future in finished:
            key, seeds = in_flight.pop(future)
            for seed, attempt in zip(seeds, _attempts_of(future, len(seeds)), strict=True):
                yield key, seed, attempt
            future.release()
            submit(1)
    finally:
        for future in [*in_flight, *studies.values()]:
            future.release()


def _pickled(options: Any) -> bytes:
    try:
        return sendable(options)
    except (pickle.PicklingError, TypeError) as error:
        raise InputError(
            f"{options.algorithm.name} cannot be sent to a worker: {error}. Put it in a file, and "
            "name it as mine.py:name."
        ) from None


def _attempts_of(future: Any, count: int) -> list[Attempt]:
    try:
        return future.result()
    except CancelledError:
        raise ConnectionError(
            "the Dask scheduler is gone. The finished runs are stored, and the same command "
            "goes on from them."
        ) from None
    except Exception as error:  # The run killed every worker that tried it, or could not start.
        return [Attempt(failure=failure_text(error))] * count


def _local_cluster(workers: int) -> Any:
    try:
        return import_dask().LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host=LOOPBACK,
            dashboard_address=f"{LOOPBACK}:0",
            scheduler_kwargs={"dashboard": False},
            worker_dashboard_address=None,
            memory_limit=0,  # Dask cannot spill JAX's memory, and would only pause the worker
            silence_logs=logging.CRITICAL,
            preload=[_IGNORE_CTRL_C],
        )
    except RuntimeError as error:
        raise InputError(
            f"the workers did not start ({error}). Each imports the script that started it, so a "
            'script must call sweep under `if __name__ == "__main__":`.'
        ) from error


def _worker_environment(workers: int) -> dict[str, str]:
    """Variables that give each worker our cache, and an equal share of the cores and of a GPU."""
    cores = int(os.environ.get("JAXORPD_CORES") or usable_cores())
    cache = {name.upper(): jax.config.values[name] for name in _CACHE_SETTINGS}
    variable = next((each for each in _GPU_SHARE if os.environ.get(each)), _GPU_SHARE[0])
    try:
        share = float(os.environ.get(variable) or _GPU_SHARE_OF_JAX)
    except ValueError:
        raise InputError(f"{variable} must be a number, not {os.environ[variable]!r}") from None
    return {
        "JAXORPD_CORES": str(max(1, cores // workers)),
        **{name: str(value) for name, value in cache.items() if value is not None},
        variable: f"{share / workers:g}",
        "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
    }
