"""Figures, tables and the HTML page."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path


def write_report(
    source: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
    progress: Callable[[int, int], object] | None = None,
    *,
    out: str | os.PathLike[str] | None = None,
) -> Path:
    """Write ``report.html``, ``figures/`` and ``tables/``, and return the page's path.

    Args:
        source: the folder of a run or a sweep; or files from ``jaxorpd bench``, or their folder.
        progress: called with the figures and tables done, and their number.
        out: the folder to write to; by default that of the (first) source.
    """
    from jaxorpd.report.publish import publish
    from jaxorpd.report.sources import gather

    paths = [source] if isinstance(source, str | os.PathLike) else source
    report, folder = gather([Path(path) for path in paths], None if out is None else Path(out))
    folder.mkdir(parents=True, exist_ok=True)
    return publish(report, folder, progress)
