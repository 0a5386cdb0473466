"""A point's conditions: which of them bind, and each one's figures."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from jaxorpd.presentation.condition_text import binding, limits_text, notable, states
from jaxorpd.problem.condition_results import ConditionResult, condition_results
from jaxorpd.report.content import Bound, Cell, Chart, Table
from jaxorpd.report.figures.conditions import conditions_chart
from jaxorpd.report.stored import titled
from jaxorpd.runs.result import Result

MOST_ROWS = 300  # of a table on the page
_MOST_LISTED, _MOST_NOTABLE = 24, 12


def condition_items(result: Result, subject: str) -> Iterator[Chart | Table | str]:
    """Nothing for a study without conditions."""
    if not (found := condition_results(result.best)):
        return
    if result.best.feasible:
        yield binding(result.best)
    yield conditions_chart(result, subject)
    if len(found) > _MOST_LISTED:
        some = notable(result.best, result.objectives[0], _MOST_NOTABLE)
        caption = (
            f"{len(some)} of the {len(found):,} conditions at {subject}, chosen from those that "
            "fail, bind or are extreme."
        )
        yield _table("notable-conditions", caption, some, result)
    caption = (
        f"Each condition at {subject}. Its worst voltage is the one nearest to a limit, or "
        "farthest beyond one. It binds if a limit is just met there."
    )
    yield replace(_table("conditions", caption, found, result), files_only=len(found) > MOST_ROWS)


def _table(name: str, caption: str, found: Sequence[ConditionResult], result: Result) -> Table:
    state = states(result.best)
    rows = [_cells(each, state[each["name"]], result.units) for each in found]
    header = [key for key in rows[0] if any(row[key] not in ("", None) for row in rows)]
    if all(each["load_scale"] == 1 for each in condition_results(result.best)):
        header.remove("Load scale")
    return Table(name, caption, header, [[row[key] for key in header] for row in rows])


def _cells(finding: ConditionResult, state: str, units: dict[str, str]) -> dict[str, Cell]:
    low, high = finding.get("lowest_voltage"), finding.get("highest_voltage")
    worst, out = finding.get("worst_voltage"), ", ".join(finding.get("out", ()))
    return {
        "Condition": finding["name"],
        "Weight": Bound(finding["weight"]),
        "Load scale": Bound(finding["load_scale"]),
        "Out": "" if finding["name"] == f"{out} out" else out,
        **{titled(name, units): value for name, value in finding["objectives"].items()},
        "Lowest (pu)": low["vm"] if low else None,
        "Highest (pu)": high["vm"] if high else None,
        "Worst (pu)": worst["vm"] if worst else None,
        "At bus": str(worst["bus"]) if worst else "",
        "State": state or "holds",
        "Binds on": limits_text(finding["binds"]),
    }
