"""One reported point: its objectives, violations, voltage profile, map and controls."""

from collections.abc import Iterator, Sequence
from typing import Any

from jaxorpd.analysis.statistics import gap_percent
from jaxorpd.presentation.condition_text import averaging, by_condition
from jaxorpd.presentation.verdict import where_diverged
from jaxorpd.problem.condition_results import condition_results, worst_of_each_limit
from jaxorpd.problem.point import Violation, unenforced
from jaxorpd.report.content import Cell, Chart, Table
from jaxorpd.report.figures.controls import controls_item
from jaxorpd.report.figures.network_map import map_item
from jaxorpd.report.figures.voltages import voltage_profile
from jaxorpd.report.pages.conditions import MOST_ROWS
from jaxorpd.report.stored import StoredRun, control_cell, range_cells, titled
from jaxorpd.runs.result import Result

_MOST_APART = 100  # violations; of more, each limit is listed once, in its worst condition
_MOST_COLUMNS = 12


def point_items(run: StoredRun, subject: str) -> Iterator[Chart | Table | str]:
    """``subject`` names the point in captions, as in "the best point on ieee30_19"."""
    for name, violations, which in (
        ("violations", run.result.best.violations, "Limits that"),
        ("unenforced", unenforced(run.result.best), "Limits that are only reported, and"),
    ):
        if violations:
            yield _violations_table(name, f"{which} do not hold at {subject}.", violations)
    if run.profiles:
        yield voltage_profile(run, subject)
        yield map_item(run, subject)
    elif run.layout:
        yield "There is no voltage profile and no map: no power flow converged."
    if run.controls:
        yield controls_item(run, subject)
        yield from _controls_tables(run, subject)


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
    if not result.initial.converged:
        caption += f" As given, its power flow does not converge{where_diverged(result.initial)}."
    if condition_results(result.best):
        caption += f" {averaging(result.best)}"
    return Table("objectives", caption, header, rows, {"Change (%)": ".2f", "Gap (%)": ".3f"})


def _violations_table(name: str, caption: str, violations: Sequence[Violation]) -> Table:
    header = ["Limit", "Where", "Value", "Bound"]
    counts: dict[Violation, int] = {}
    if any(each.condition for each in violations):
        header.append("Condition")
        if len(violations) > _MOST_APART:
            header.append("Conditions")
            counts = worst_of_each_limit(violations)
            caption += (
                " Each is shown where it is worst, with the number of conditions that break it. "
                f"The result's JSON file lists all {len(violations):,} violations."
            )
    rows: list[list[Cell]] = [
        [v.what, str(v.where), v.value, v.limit, v.condition or "all", counts.get(v)]
        for v in counts or violations
    ]
    return Table(name, caption, header, [row[: len(header)] for row in rows])


def _controls_tables(run: StoredRun, subject: str) -> Iterator[Table]:
    points, controls = (run.result.initial, run.result.best), {c["name"]: c for c in run.controls}
    copies = by_condition(controls, run.result.best)
    apart = {name for own in copies.values() for name in own.values()}
    rows: list[list[Cell]] = [
        [name, *range_cells(control), *(control_cell(point, name) for point in points)]
        for name, control in controls.items()
        if name not in apart
    ]
    if rows:
        header = ["Control", "Unit", "Least", "Greatest", "Before", "After"]
        which = "The settings that all conditions share" if copies else "Control settings"
        yield Table("controls", f"{which}, as given and at {subject}.", header, rows)
    if copies:
        yield _by_condition_table(copies, controls, run, subject)


def _by_condition_table(
    copies: dict[str, dict[str, str]], controls: dict[str, Any], run: StoredRun, subject: str
) -> Table:
    """A row for each control, unless that would be far too wide."""
    conditions, best = list(next(iter(copies.values()))), run.result.best
    first = [controls[own[conditions[0]]] for own in copies.values()]
    names = [titled(name, {name: c["unit"]}) for name, c in zip(copies, first, strict=True)]
    values = [[control_cell(best, name) for name in own.values()] for own in copies.values()]
    header = ["Control", "Before", *conditions]
    rows: list[list[Cell]] = [
        [name, control_cell(run.result.initial, control["name"]), *own]
        for name, control, own in zip(names, first, values, strict=True)
    ]
    if len(conditions) > max(len(copies), _MOST_COLUMNS):
        header = ["Condition", *names]
        rows = [list(row) for row in zip(conditions, *values, strict=True)]
    caption = f"The settings that have a value for each condition with a weight, at {subject}."
    return Table("controls-by-condition", caption, header, rows, files_only=len(rows) > MOST_ROWS)
