"""jaxorpd report"""

from pathlib import Path
from typing import Annotated

import typer

from jaxorpd.cli.terminal import progress_bar, say


def report(
    folder: Annotated[Path, typer.Argument(metavar="DIR")],
) -> None:
    """Write the report of a run or a sweep again."""
    from jaxorpd.report import write_report

    with progress_bar("report") as progress:
        page = write_report(folder, progress)
    say(f"Report: {page}")
