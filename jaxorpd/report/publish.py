"""A report's files: one page that needs nothing else, and every figure and table on its own."""

import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jinja2
from plotly.offline import get_plotlyjs

from jaxorpd import __version__
from jaxorpd.report.content import Chart, Report, Table
from jaxorpd.report.figures import page_figures, print_figures
from jaxorpd.report.tables import formats, latex
from jaxorpd.runs.folder import note_report_files
from jaxorpd.support.errors import notify
from jaxorpd.support.files import HeldOpenError, write_atomically

PAGE_FILE = "report.html"
_PIXELS_PER_INCH = 150
_LONGEST_STEM, _LONGEST_NAME = 100, 150


def publish(
    report: Report, folder: Path, progress: Callable[[int, int], object] | None = None
) -> Path:
    items = list(_named_items(report))
    page = _Page(report)
    written = []
    for done, (section, name, item) in enumerate(items):
        if progress:
            progress(done, len(items))
        page.add(section, name, item)
        for path, content in _files(name, item).items():
            written.append(folder / path)
            written[-1].parent.mkdir(parents=True, exist_ok=True)
            try:
                write_atomically(written[-1], content)
            except HeldOpenError:
                notify(f"{written[-1]} is out of date: close it, and repeat the command")
    write_atomically(folder / PAGE_FILE, page.html())
    note_report_files(folder, [*written, folder / PAGE_FILE])
    return folder / PAGE_FILE


def _named_items(report: Report) -> Iterator[tuple[int, str, Chart | Table | str]]:
    """Each item with its section's number, and a file name that is safe and its own."""
    taken = set()
    for number, section in enumerate(report.sections):
        prefix = section.prefix[:_LONGEST_STEM]
        for item in section.items:
            wanted = "" if isinstance(item, str) else f"{prefix}-{item.name}".lower()
            name = stem = re.sub("[^a-z0-9_]+", "-", wanted).strip("-")[:_LONGEST_NAME]
            copies = 1
            while (type(item), name) in taken:
                copies += 1
                name = f"{stem}-{copies}"
            taken.add((type(item), name))
            yield number, name, item


def _files(name: str, item: Chart | Table | str) -> dict[str, str | bytes]:
    if isinstance(item, Chart):
        return {f"figures/{name}.{kind}": data for kind, data in print_figures.render(item).items()}
    if isinstance(item, Table):
        return {
            f"tables/{name}.csv": formats.as_csv(item),
            f"tables/{name}.tex": latex.as_latex(item, name),
        }
    return {}


class _Page:
    def __init__(self, report: Report) -> None:
        self._report = report
        self._sections: list[list[Any]] = [[] for _ in report.sections]
        self._plots: list[dict[str, Any]] = []
        self._hovers: dict[tuple[str, ...], int] = {}  # a front's texts serve all its views

    def add(self, section: int, name: str, item: Chart | Table | str) -> None:
        if isinstance(item, str):
            self._sections[section].append(item)
            return
        shown = self._chart(item) if isinstance(item, Chart) else self._table(item)
        self._sections[section].append({"name": name, "caption": item.caption} | shown)

    def html(self) -> str:
        templates = jinja2.Environment(
            loader=jinja2.PackageLoader(__package__), autoescape=True, trim_blocks=True
        )
        titles = [section.title for section in self._report.sections]
        return templates.get_template("page.html").render(
            report=self._report,
            sections=list(zip(titles, self._sections, strict=True)),
            plots=self._plots,
            hovers=list(self._hovers),
            plotly=get_plotlyjs(),
            version=__version__,
        )

    def _chart(self, chart: Chart) -> dict[str, Any]:
        first = len(self._plots)
        for panel in chart.panels:
            self._plots.append(page_figures.figure(panel))
            for trace in self._plots[-1]["data"]:
                if "text" in trace:
                    trace["text"] = self._hovers.setdefault(tuple(trace["text"]), len(self._hovers))
        return {
            "plots": range(first, len(self._plots)),
            "columns": chart.columns,
            "narrow": len(chart.panels) == 1 and not chart.wide,
            "height": int(chart.height * _PIXELS_PER_INCH) + 60,
        }

    def _table(self, table: Table) -> dict[str, Any]:
        if table.files_only:
            return {}
        return {
            "header": table.header,
            "rows": formats.shown_rows(table),
            "numeric": formats.numeric_columns(table),
            "bold": table.bold,
            "foot": len(table.rows) - table.foot,
        }
