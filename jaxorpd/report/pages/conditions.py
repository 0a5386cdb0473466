"""A point's conditions: which of them bind, and each one's figures."""

from collections.abc import Iterator, Sequence

from jaxorpd.presentation.condition_text import binding, limits_text, notable, states
from jaxorpd.problem.condition_results import ConditionResult, condition_results
from jaxorpd.report.content import Cell, Chart, GivenNumber, Table
from jaxorpd.report.figures.conditions import conditions_chart
from jaxorpd.report.stored import objective_title
from jaxorpd.runs.result import Result

MOST_ROWS = 300  # of a table on the page


def condition_items(result: Result, subject: str) -> Iterator[Chart | Table | str]:
    """The section on the conditions. A study without conditions has none."""
    if not (conditions := condition_results(result.best)):
        return
    if result.best.feasible:
        yield binding(result.best)
    yield conditions_chart(result, subject)
    some = notable(result.best, result.objectives[0])
    if len(some) < len(conditions):
        caption = (
            f"{len(some)} of the {len(conditions):,} conditions at {subject}, chosen from those "
            "that fail, bind or are extreme."
        )
        yield _table("notable-conditions", caption, some, result)
    caption = (
        f"Each condition at {subject}. Its worst voltage is the one nearest to a limit, or "
        "farthest beyond one. It binds if a limit is just met there."
    )
    yield _table("conditions", caption, conditions, result)


def _table(name: str, caption: str, shown: Sequence[ConditionResult], result: Result) -> Table:
    state = states(result.best)
    rows = [_cells(each, state[each["name"]], result.units) for each in shown]
    header = [key for key in rows[0] if any(row[key] not in ("", None) for row in rows)]
    if all(each["load_scale"] == 1 for each in condition_results(result.best)):
        header.remove("Load scale")
    cells = [[row[key] for key in header] for row in rows]
    return Table(name, caption, header, cells, files_only=len(rows) > MOST_ROWS)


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
        "Binds on": limits_text(condition["binds"]),
    }
