"""`jaxorpd sweep`, and `jaxorpd reproduce`, which runs the sweep of a paper."""

import csv
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxorpd.cli.failures import FAILED
from jaxorpd.cli.options import Device
from jaxorpd.cli.terminal import complain, progress_bar, say, say_table, say_wrapped

if TYPE_CHECKING:
    from jaxorpd.sweeps.run import SweepResult

_MOST_FAILURES_SHOWN = 10

Out = Annotated[
    str, typer.Option(metavar="DIR", help="The sweep's folder. Runs that it holds are kept.")
]
Workers = Annotated[
    int | None, typer.Option(metavar="N", help="Run on N processes of a local Dask cluster.")
]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on an existing Dask scheduler.")
]


def sweep(
    file: Annotated[Path, typer.Argument(metavar="SWEEP.toml", help="The sweep file.")],
    out: Out,
    workers: Workers = None,
    scheduler: Scheduler = None,
    device: Device = None,
    report: Annotated[bool, typer.Option(help="Write report.html, figures and tables.")] = True,
) -> None:
    """Run algorithms over studies, objectives and seeds.

    Each finished run is stored at once. The same command goes on after an interruption, and adds
    only what is missing after the file has changed. The exit code is 1 if a run failed.
    """
    result = _start(file, out, report, workers=workers, scheduler=scheduler, device=device)
    _say_overview(result)
    _finish(result, report)


def reproduce(
    paper: Annotated[str, typer.Argument(metavar="apopso|popso|hybrid", help="Which paper.")],
    out: Out,
    quick: Annotated[bool, typer.Option("--quick", help="Run only a small part.")] = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    device: Device = None,
) -> None:
    """Run a paper's experiment, and compare with what it prints.

    This is an ordinary sweep. Its file is named at the end, to copy and change.
    """
    from jaxorpd.published.papers import sweep_file

    file = sweep_file(paper, quick)
    result = _start(file, out, report=True, workers=workers, scheduler=scheduler, device=device)
    _say_comparison(result.folder / "tables" / "paper-comparison.csv")
    say(f"Sweep file: {file}")
    _finish(result, report=True)


def _start(file: Path, out: str, report: bool, **where: Any) -> "SweepResult":
    from jaxorpd.experiments import run_and_report
    from jaxorpd.sweeps.run import Executor

    return run_and_report(file, out, Executor(**where), report, progress_bar)


def _finish(result: "SweepResult", report: bool) -> None:
    """Say what was done and where it is, and exit with 1 if a run failed."""
    _say_advice(result)
    say(f"Runs: {result.ran} new, {result.reused} already stored, {len(result.failures)} failed.")
    stale = " is out of date. Close it, and repeat the command." if result.unwritten_table else ""
    say(f"Table:  {result.folder / 'runs.csv'}{stale}")
    if report:
        say(f"Report: {result.folder / 'report.html'}")
    for failure in result.failures[:_MOST_FAILURES_SHOWN]:
        complain(failure)
    if result.failures:
        where = result.folder / "runs" / "*" / "*.error.txt"
        complain(f"each failed run's cause is in {where}. The same command tries them again.")
        raise typer.Exit(FAILED)


def _say_advice(result: "SweepResult") -> None:
    if result.table()["feasible"].all():  # Then there is no advice, and no run need be read.
        return
    from jaxorpd.report.advice import case_advice
    from jaxorpd.report.cases import read_cases
    from jaxorpd.sweeps.store import Manifest

    cases = read_cases(result.folder, Manifest.read(result.folder))
    for advice in filter(None, map(case_advice, cases)):
        say_wrapped(advice, "yellow")
        say("")


def _say_overview(result: "SweepResult") -> None:
    from jaxorpd.report.tables.formats import cell_text

    rows = []
    names = ["study", "objectives", "algorithm", "population", "iterations"]
    for (study, objectives, algorithm, *sizes), runs in result.table().groupby(names, sort=False):
        feasible = runs[runs["feasible"]]
        for objective in objectives.split("+"):
            label = objective if objective == objectives else f"{objective} in {objectives}"
            values = feasible[objective].astype(float)
            figures = map(cell_text, (values.min(), values.median(), values.max()))
            size, count = "{} x {}".format(*sizes), f"{len(feasible)}/{len(runs)}"
            rows.append([study, label, algorithm, size, count, *figures])
    if rows:
        header = ["study", "objective", "algorithm", "budget", "feasible"]
        say_table([*header, "best", "median", "worst"], rows, left=3)
        say("")


def _say_comparison(path: Path) -> None:
    if path.is_file():
        header, *rows = csv.reader(path.read_text("utf-8").splitlines())
        say_table(header, [[_short(cell) for cell in row] for row in rows], left=3)
        say("")


def _short(cell: str) -> str:
    from jaxorpd.report.tables.formats import cell_text

    with suppress(ValueError):
        return cell_text(float(cell))
    return {"true": "yes", "false": "no"}.get(cell, cell)
