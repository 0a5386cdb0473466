"""One reported point: its objectives, violations, voltage profile, map and controls."""

from collections.abc import Iterator

from jaxorpd.analysis.statistics import gap_percent
from jaxorpd.problem.verdict import unenforced
from jaxorpd.report.content import Cell, Chart, Table
from jaxorpd.report.figures.controls import controls_item
from jaxorpd.report.figures.network_map import map_item
from jaxorpd.report.figures.voltages import voltage_profile
from jaxorpd.report.stored import StoredRun, control_cell, range_cells, titled
from jaxorpd.runs.result import Result


def point_items(run: StoredRun, subject: str) -> Iterator[Chart | Table | str]:
    """``subject`` names the point in captions, as in "the best point on ieee30_19"."""
    for name, violations, which in (
        ("violations", run.result.best.violations, "Limits that"),
        ("unenforced", unenforced(run.result.best), "Limits that are only reported, and"),
    ):
        rows: list[list[Cell]] = [[v.what, str(v.where), v.value, v.limit] for v in violations]
        if rows:
            header = ["Limit", "Where", "Value", "Bound"]
            yield Table(name, f"{which} do not hold at {subject}.", header, rows)
    if run.profiles:
        yield voltage_profile(run, subject)
        yield map_item(run, subject)
    elif run.layout:
        yield "There is no voltage profile and no map: no power flow converged."
    if run.controls:
        yield controls_item(run, subject)
        yield _controls_table(run, subject)


def objectives_table(result: Result, subject: str) -> Table:
    points = {"Before": result.initial, "Unpolished": result.unpolished, "After": result.best}
    has_gap = len(result.objectives) == 1 and result.objectives[0] in result.best_known
    known = result.best_known if has_gap else {}
    rows: list[list[Cell]] = []
    for name, after in result.best.objectives.items():
        values = [point.objectives.get(name) for point in points.values() if point]
        rows.append([titled(name, result.units), *values, gap_percent(after, values[0])])
        if known:
            comparable = result.best.feasible and result.objectives == (name,)
            rows[-1] += [
                known.get(name),
                gap_percent(after, known.get(name)) if comparable else None,
            ]
    header = ["Objective", *(name for name, point in points.items() if point), "Change (%)"]
    header += ["Best known", "Gap (%)"] if known else []
    verdicts: list[Cell] = ["Feasible", *(point.feasible for point in points.values() if point)]
    rows.append(verdicts + [None] * (len(header) - len(verdicts)))
    caption = f"The study as given, and {subject}."
    caption += " As given, its power flow does not converge." * (not result.initial.converged)
    return Table("objectives", caption, header, rows, {"Change (%)": ".2f", "Gap (%)": ".3f"})


def _controls_table(run: StoredRun, subject: str) -> Table:
    points = run.result.initial, run.result.best
    rows: list[list[Cell]] = [
        [c["name"], *range_cells(c), *(control_cell(point, c["name"]) for point in points)]
        for c in run.controls
    ]
    header = ["Control", "Unit", "Least", "Greatest", "Before", "After"]
    return Table("controls", f"Control settings, as given and at {subject}.", header, rows)
