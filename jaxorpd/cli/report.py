"""`jaxorpd report`."""

from pathlib import Path
from typing import Annotated

import typer

from jaxorpd.cli.terminal import progress_bar, say


def report(
    sources: Annotated[
        list[Path],
        typer.Argument(
            metavar="DIR | BENCHMARK.json...",
            help="The folder of a run or a sweep; or files from `jaxorpd bench`, or their folder.",
        ),
    ],
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write here, and not beside the source.")
    ] = None,
) -> None:
    """Write report.html, with each figure as PDF and PNG and each table as CSV and LaTeX."""
    write_and_announce(sources, out)


def write_and_announce(sources: list[Path], out: Path | None = None, stderr: bool = False) -> None:
    from jaxorpd.report import write_report

    with progress_bar("report") as progress:
        page = write_report(sources, progress, out=out)
    say(f"Report: {page}", stderr=stderr)
