"""One reported point: its objectives, violations, voltage profile, map and controls."""

from collections.abc import Iterator, Sequence
from typing import Any

from jaxorpd.presentation.condition_text import averaging, by_condition
from jaxorpd.presentation.tables import merged_violations, objective_rows, with_unit
from jaxorpd.presentation.verdict import where_diverged
from jaxorpd.problem.condition_results import condition_results
from jaxorpd.problem.point import Violation, unenforced
from jaxorpd.report.content import Cell, Chart, Table
from jaxorpd.report.figures.controls import controls_item
from jaxorpd.report.figures.network_map import map_item
from jaxorpd.report.figures.voltages import voltage_profile
from jaxorpd.report.pages.conditions import MOST_ROWS
from jaxorpd.report.stored import StoredRun, control_cell, control_row, objective_title
from jaxorpd.runs.result import Result

_MOST_APART = 100  # violations; of more, each limit is listed once, in its worst condition
_MOST_COLUMNS = 12


def point_items(run: StoredRun, subject: str) -> Iterator[Chart | Table | str]:
    """Violations, voltages and controls. ``subject`` names the point, as in "the best point"."""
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
    rows = list(objective_rows(result))
    columns: dict[str, list[Cell]] = {  # The last row says which points are feasible.
        "Objective": [*(objective_title(row.name, result.units) for row in rows), "Feasible"],
        "Before": [*(row.before for row in rows), result.initial.feasible],
    }
    if point := result.unpolished:
        columns["Unpolished"] = [*(point.objectives.get(row.name) for row in rows), point.feasible]
    columns["After"] = [*(row.after for row in rows), result.best.feasible]
    columns["Change (%)"] = [*(row.change for row in rows), None]
    if len(result.objectives) == 1 and result.objectives[0] in result.best_known:
        columns["Best known"] = [*(row.best_known for row in rows), None]
        columns["Gap (%)"] = [*(row.gap for row in rows), None]
    caption = f"The study as given, and {subject}."
    if not result.initial.converged:
        caption += f" As given, its power flow does not converge{where_diverged(result.initial)}."
    if condition_results(result.best):
        caption += f" {averaging(result.best)}"
    cells = [list(row) for row in zip(*columns.values(), strict=True)]
    formats = {"Change (%)": ".2f", "Gap (%)": ".3f"}
    return Table("objectives", caption, list(columns), cells, formats)


def _violations_table(name: str, caption: str, violations: Sequence[Violation]) -> Table:
    header = ["Limit", "Where", "Value", "Bound"]
    if any(each.condition for each in violations):
        header.append("Condition")
    if counts := merged_violations(violations, _MOST_APART):
        header.append("Conditions")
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
    per_condition = by_condition(controls, run.result.best)
    unshared = {name for group in per_condition.values() for name in group.values()}
    if rows := [control_row(c, points) for name, c in controls.items() if name not in unshared]:
        header = ["Control", "Unit", "Least", "Greatest", "Before", "After"]
        which = "The settings that all conditions share" if per_condition else "Control settings"
        yield Table("controls", f"{which}, as given and at {subject}.", header, rows)
    if per_condition:
        yield _by_condition_table(per_condition, controls, run.result, subject)


def _by_condition_table(
    groups: dict[str, dict[str, str]], controls: dict[str, Any], result: Result, subject: str
) -> Table:
    """A row for each control, or for each condition if that would be far too wide."""
    conditions = list(next(iter(groups.values())))
    header = ["Control", "Before", *conditions]
    rows: list[list[Cell]] = []
    for shared, group in groups.items():
        first = group[conditions[0]]
        title = with_unit(shared, controls[first]["unit"])
        values = (control_cell(result.best, name) for name in group.values())
        rows.append([title, control_cell(result.initial, first), *values])
    if len(conditions) > max(len(groups), _MOST_COLUMNS):
        titles, _before, *columns = zip(*rows, strict=True)
        header = ["Condition", *titles]
        rows = [[name, *values] for name, values in zip(conditions, columns, strict=True)]
    caption = f"The settings that have a value for each condition with a weight, at {subject}."
    return Table("controls-by-condition", caption, header, rows, files_only=len(rows) > MOST_ROWS)
