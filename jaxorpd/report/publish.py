"""A report's files: one page that needs nothing else, and every figure and table on its own."""

import re
from collections.abc import Callable, Iterator, Sequence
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
_LONGEST_STEM, _LONGEST_NAME = 100, 150  # characters

_NamedItem = tuple[int, str, Chart | Table | str]  # after its section's number and its file name


def publish(
    report: Report, folder: Path, progress: Callable[[int, int], object] | None = None
) -> Path:
    """Write a report's files into a folder, and return the page's path."""
    items = list(_named_items(report))
    written = []
    for done, (_, name, item) in enumerate(items):
        if progress:
            progress(done, len(items))
        for relative, content in _files(name, item).items():
            path = folder / relative
            path.parent.mkdir(parents=True, exist_ok=True)
            written.append(path)
            try:
                write_atomically(path, content)
            except HeldOpenError:
                notify(f"{path} is out of date: close it, and repeat the command")
    write_atomically(folder / PAGE_FILE, _html(report, items))
    note_report_files(folder, [*written, folder / PAGE_FILE])
    return folder / PAGE_FILE


def _named_items(report: Report) -> Iterator[_NamedItem]:
    """Give each item a file name that is safe and unique."""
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


def _html(report: Report, items: Sequence[_NamedItem]) -> str:
    sections: list[tuple[str, list[Any]]] = [(section.title, []) for section in report.sections]
    plots: list[dict[str, Any]] = []
    for number, name, item in items:
        _, entries = sections[number]
        if isinstance(item, str):
            entries.append(item)
            continue
        entry = _chart_entry(item, plots) if isinstance(item, Chart) else _table_entry(item)
        entries.append({"name": name, "caption": item.caption} | entry)
    # Each list of hover texts is stored once, since all views of a front have the same.
    hovers: dict[tuple[str, ...], int] = {}
    for trace in (trace for plot in plots for trace in plot["data"] if "text" in trace):
        trace["text"] = hovers.setdefault(tuple(trace["text"]), len(hovers))
    loader = jinja2.PackageLoader(__package__)
    templates = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True)
    fields = {"report": report, "sections": sections, "plots": plots, "hovers": list(hovers)}
    return templates.get_template("page.html").render(
        fields, plotly=get_plotlyjs(), version=__version__
    )


def _chart_entry(chart: Chart, plots: list[dict[str, Any]]) -> dict[str, Any]:
    """Append a chart's panels to the page's plots, and return what the template needs of it."""
    plots += map(page_figures.figure, chart.panels)
    return {
        "plots": range(len(plots) - len(chart.panels), len(plots)),
        "columns": chart.columns,
        "narrow": len(chart.panels) == 1 and not chart.wide,
        "height": int(chart.height * _PIXELS_PER_INCH) + 60,
    }


def _table_entry(table: Table) -> dict[str, Any]:
    if table.files_only:
        return {}
    return {
        "header": table.header,
        "rows": formats.text_rows(table),
        "numeric": formats.numeric_columns(table),
        "bold": table.bold,
        "foot": len(table.rows) - table.foot,
    }
