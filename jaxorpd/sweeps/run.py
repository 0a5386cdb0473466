"""Does the runs that a sweep's folder still lacks."""

import dataclasses
import io
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxorpd.optimizers.own.outside import Outside
from jaxorpd.optimizers.parameters import whole_number
from jaxorpd.runs.result import Result
from jaxorpd.support import devices
from jaxorpd.support.errors import InputError, notify
from jaxorpd.support.files import unescape_cell
from jaxorpd.sweeps import cluster
from jaxorpd.sweeps.run_list import RunList
from jaxorpd.sweeps.store import TABLE_FILE, Failure, Store, read_run
from jaxorpd.sweeps.worker import WIDEST_BATCH, Job, run_here

if TYPE_CHECKING:
    import pandas

Progress = Callable[[int, int], object]
_MOST_WORKERS = 1024


@dataclass(frozen=True)
class Executor:
    """Where the runs are done: in this process, unless there are workers or a scheduler."""

    workers: int | None = None
    scheduler: Any = None
    device: str | None = None

    def __post_init__(self) -> None:
        if self.workers is not None and self.scheduler is not None:
            raise InputError("give either workers or a scheduler, not both")
        if self.workers is not None:
            whole_number("workers", self.workers, 1, _MOST_WORKERS)
        if self.scheduler == "":
            raise InputError("the scheduler's address is empty")
        if self.remote:
            cluster.import_dask()
        if self.scheduler is None or self.device not in devices.KINDS:
            # This refuses a bad device early. A scheduler's workers may have one that we lack.
            with devices.using(self.device):
                pass

    @property
    def remote(self) -> bool:
        return self.workers is not None or self.scheduler is not None

    @property
    def own_device(self) -> str | None:
        """This process's device. With workers it avoids the GPU, whose memory it would take."""
        if not self.remote:
            return self.device
        return "cpu" if "cpu" in devices.present() else None

    @property
    def fewest_seeds_per_task(self) -> int:
        """Enough seeds to fill a GPU's batch. This changes a sweep's speed, but no result."""
        local_gpu = self.scheduler is None and self.device is None and "gpu" in devices.present()
        return WIDEST_BATCH if self.device == "gpu" or local_gpu else 1


@dataclass(frozen=True)
class SweepResult:
    folder: Path
    ran: int  # runs that this call finished
    reused: int  # runs that the folder already held
    failures: list[Failure]
    # What runs.csv should hold, if another program had it open to the end.
    unwritten_table: str | None = dataclasses.field(default=None, repr=False)

    def table(self) -> "pandas.DataFrame":
        """``runs.csv``, with a row per finished run."""
        import pandas

        names = dict.fromkeys(("study", "algorithm", "objectives"), unescape_cell)
        text = self.unwritten_table
        source = io.StringIO(text) if text else self.folder / TABLE_FILE
        return pandas.read_csv(source, converters=names, float_precision="round_trip")

    def results(self) -> Iterator[Result]:
        """Each run in full, with its front and history, in the table's order."""
        return filter(None, (read_run(self.folder / file) for file in self.table()["file"]))


def run_sweep(
    runs: RunList, folder: Path, executor: Executor, progress: Progress | None
) -> SweepResult:
    """Do the missing runs in a ``locked`` folder. ``progress`` counts only those."""
    store = Store(folder, runs.manifest)
    missing = store.missing()
    jobs = {
        key: Job(study, dataclasses.replace(options, device=executor.device))
        for key, (study, options) in runs.jobs.items()
    }
    reused, ran = store.finished, 0
    notified: set[str] = set()
    seed_check = _SeedCheck(runs)
    with ExitStack() as stack:
        stack.callback(_write_table_if_possible, store)
        for job in jobs.values():
            if isinstance(job.options.algorithm, Outside):
                stack.callback(job.options.algorithm.has_run)
        if executor.remote and missing:
            client = stack.enter_context(cluster.connected(executor.workers, executor.scheduler))
            attempts = cluster.run_on_cluster(client, jobs, missing, executor.fewest_seeds_per_task)
        else:
            attempts = run_here(jobs, missing)
        stack.enter_context(closing(attempts))
        if progress and missing:
            progress(0, len(missing))
        for done, (key, seed, attempt) in enumerate(attempts, 1):
            if attempt.record:
                store.add(key, seed, attempt.record)
                ran += 1
            else:
                store.add_failure(key, seed, attempt.failure)
            for notice in {*attempt.notices, *seed_check.notices(key, attempt.record)} - notified:
                notified.add(notice)
                notify(notice)
            if progress:
                progress(done, len(missing))
        store.write_table()
    unwritten = store.table_text() if store.table_is_held else None
    return SweepResult(folder, ran, reused, runs.manifest.failures(folder), unwritten)


class _SeedCheck:
    """Warns when a user's algorithm gives identical runs for different seeds."""

    def __init__(self, runs: RunList) -> None:
        self._names = {
            group.key: group.algorithm
            for group in runs.manifest.groups
            if isinstance(runs.jobs[group.key].options.algorithm, Outside)
        }
        self._digests: set[int] = set()

    def notices(self, key: str, record: dict[str, Any] | None) -> Iterator[str]:
        if not record or key not in self._names:
            return
        digest = hash(repr((key, record["history"], record["best"]["controls"])))
        if digest in self._digests:
            yield (
                f"{self._names[key]} gave the very same run for different seeds, so its spread and "
                "its tests mean nothing. Draw from `rng` or `key`, and set no seed in your code."
            )
        self._digests.add(digest)


def _write_table_if_possible(store: Store) -> None:
    """Bring the table up to date after Ctrl-C or an error, without hiding that first error."""
    with suppress(OSError):
        store.write_table()
