"""Figures, tables and the HTML page."""

import os
from collections.abc import Callable
from pathlib import Path

from jaxorpd.errors import InputError


def write_report(
    folder: str | os.PathLike[str], progress: Callable[[int, int], object] | None = None
) -> Path:
    """Write ``report.html``, ``figures/`` and ``tables/`` from the run or the sweep in a folder.

    Returns:
        The path of the page.
    """
    from jaxorpd.report.publish import publish
    from jaxorpd.runs.record import RESULT_FILE
    from jaxorpd.runs.sweep.store import MANIFEST_FILE

    folder = Path(folder)
    if (folder / MANIFEST_FILE).is_file():
        from jaxorpd.report.sweep import sweep_report

        return publish(sweep_report(folder), folder, progress)
    if (folder / RESULT_FILE).is_file():
        from jaxorpd.report.run import run_report
        from jaxorpd.report.stored import StoredRun

        return publish(run_report(StoredRun.read(folder / RESULT_FILE)), folder, progress)
    if not folder.is_dir():
        raise InputError(f"{folder}: no such folder")
    raise InputError(f"{folder} holds no {RESULT_FILE} and no {MANIFEST_FILE}")
