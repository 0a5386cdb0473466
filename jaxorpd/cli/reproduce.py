"""`jaxorpd reproduce`."""

import csv
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from jaxorpd.cli.options import Device
from jaxorpd.cli.sweep import Out, Scheduler, Workers, finish, start
from jaxorpd.cli.terminal import say, say_table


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
    result = start(file, out, report=True, workers=workers, scheduler=scheduler, device=device)
    _say_comparison(result.folder / "tables" / "paper-comparison.csv")
    say(f"Sweep file: {file}")
    finish(result, report=True)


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
