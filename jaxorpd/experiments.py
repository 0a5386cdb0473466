"""A sweep from its file to its report."""

import os
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

from jaxorpd.report import write_report
from jaxorpd.support import devices
from jaxorpd.support.errors import InputError
from jaxorpd.sweeps.run import Executor, Progress, SweepResult, run_sweep
from jaxorpd.sweeps.run_list import Source, list_runs
from jaxorpd.sweeps.store import locked

Watch = Callable[[str], AbstractContextManager[Progress | None]]


def sweep(
    source: str | os.PathLike[str] | Mapping[str, Any],
    out: str | os.PathLike[str],
    *,
    workers: int | None = None,
    scheduler: Any = None,
    device: str | None = None,
    report: bool = True,
    progress: Progress | None = None,
) -> SweepResult:
    """Do the runs of a sweep that the folder ``out`` does not hold yet.

    A run that fails does not stop the others: look at ``failures`` in what is returned.

    Args:
        source: a sweep file, or a dict with its keys, whose ``studies`` may be loaded ones.
        workers: the number of processes of a Dask cluster to start on this machine.
        scheduler: an existing Dask scheduler's address, or a cluster or client object.
        device: "cpu" or "gpu".
        report: whether to write ``report.html``, with its figures and tables.
        progress: called with the runs done and the number to do.
    """

    def watch(stage: str) -> AbstractContextManager[Progress | None]:
        return nullcontext(progress if stage == "runs" else None)

    return run_and_report(source, out, Executor(workers, scheduler, device), report, watch)


def run_and_report(
    source: Source, out: str | os.PathLike[str], executor: Executor, report: bool, watch: Watch
) -> SweepResult:
    """Run a sweep and write its report. ``watch(stage)`` yields the stage's progress callback."""
    if not os.fspath(out):
        raise InputError("the name of the sweep's folder is empty")
    with devices.using(executor.own_device):
        runs = list_runs(source)
    with locked(Path(out)):
        with watch("runs") as progress:
            result = run_sweep(runs, Path(out), executor, progress)
        if report:
            with watch("report") as progress:
                write_report(out, progress)
    return result
