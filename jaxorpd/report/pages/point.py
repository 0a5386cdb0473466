"""One reported point: its objectives, conditions, violations, voltage profile, map and controls."""

from collections.abc import Iterator, Sequence
from typing import Any

from jaxorpd.presentation import condition_text
from jaxorpd.presentation.tables import merged_violations, objective_rows, with_unit
from jaxorpd.presentation.verdict import where_diverged
from jaxorpd.problem.condition_results import ConditionResult, condition_results
from jaxorpd.problem.point import Violation, unenforced
from jaxorpd.report.content import Cell, Chart, GivenNumber, Table
from jaxorpd.report.figures.conditions import conditions_chart
from jaxorpd.report.figures.controls import controls_item
from jaxorpd.report.figures.network_map import map_item
from jaxorpd.report.figures.voltages import voltage_profile
from jaxorpd.report.stored import StoredRun, control_cell, control_row, objective_title
from jaxorpd.runs.result import Result

_MOST_APART = 100  # violations; of more, each limit is listed once, in its worst condition
_MOST_ROWS, _MOST_COLUMNS = 300, 12  # of a table on the page


def point_items(run: StoredRun, subject: str) -> Iterator[Chart | Table | str]:
    """Violations, voltages and controls. ``subject`` names the point, as in "the best point"."""
    if violations := run.result.best.violations:
        yield _violations_table("violations", f"Limits that do not hold at {subject}.", violations)
    if reported := unenforced(run.result.best):
        caption = f"Limits that are only reported, and do not hold at {subject}."
        yield _violations_table("unenforced", caption, reported)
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
        caption += f" {condition_text.averaging(result.best)}"
    cells = [list(row) for row in zip(*columns.values(), strict=True)]
    formats = {"Change (%)": ".2f", "Gap (%)": ".3f"}
    return Table("objectives", caption, list(columns), cells, formats)


def condition_items(result: Result, subject: str) -> Iterator[Chart | Table | str]:
    """The section on the conditions. A study without conditions has none."""
    if not (conditions := condition_results(result.best)):
        return
    if result.best.feasible:
        yield condition_text.binding(result.best)
    yield conditions_chart(result, subject)
    some = condition_text.notable(result.best, result.objectives[0])
    if len(some) < len(conditions):
        caption = (
            f"{len(some)} of the {len(conditions):,} conditions at {subject}, chosen from those "
            "that fail, bind or are extreme."
        )
        yield _listing("notable-conditions", caption, some, result)
    caption = (
        f"Each condition at {subject}. Its worst voltage is the one nearest to a limit, or "
        "farthest beyond one. It binds if a limit is just met there."
    )
    yield _listing("conditions", caption, conditions, result)


def _listing(name: str, caption: str, shown: Sequence[ConditionResult], result: Result) -> Table:
    """A table with a row for each of these conditions."""
    state = condition_text.states(result.best)
    rows = [_cells(each, state[each["name"]], result.units) for each in shown]
    header = [key for key in rows[0] if any(row[key] not in ("", None) for row in rows)]
    if all(each["load_scale"] == 1 for each in condition_results(result.best)):
        header.remove("Load scale")
    cells = [[row[key] for key in header] for row in rows]
    return Table(name, caption, header, cells, files_only=len(rows) > _MOST_ROWS)


def _cells(condition: ConditionResult, state: str, units: dict[str, str]) -> dict[str, Cell]:
    low, high = condition.get("lowest_voltage"), condition.get("highest_voltage")
    worst, out = condition.get("worst_voltage"), ", ".join(condition.get("out", ()))
    return {
        "Condition": condition["name"],
        "Weight": GivenNumber(condition["weight"]),
        "Load scale": GivenNumber(condition["load_scale"]),
        "Out": "" if condition["name"] == f"{out} out" else out,
        **{objective_title(name, units): value for name, value in condition["objectives"].items()},
        "Lowest (pu)": low["vm"] if low else None,
        "Highest (pu)": high["vm"] if high else None,
        "Worst (pu)": worst["vm"] if worst else None,
        "At bus": str(worst["bus"]) if worst else "",
        "State": state or "holds",
        "Binds on": condition_text.limits_text(condition["binds"]),
    }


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
    per_condition = condition_text.by_condition(controls, run.result.best)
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
    return Table("controls-by-condition", caption, header, rows, files_only=len(rows) > _MOST_ROWS)
