"""Evaluated vectors on the terminal: claimed against recomputed, and every violation."""

from collections.abc import Mapping, Sequence

from jaxorpd.cli.conditions_view import say_conditions
from jaxorpd.cli.point_view import say_details, say_limits, say_study
from jaxorpd.cli.terminal import quoted, say, say_table, say_wrapped, signed_percent, significant
from jaxorpd.presentation.condition_text import averaging
from jaxorpd.presentation.tables import percent_change, with_unit
from jaxorpd.presentation.verdict import where_diverged
from jaxorpd.problem.base import Problem
from jaxorpd.problem.bound import in_words
from jaxorpd.problem.condition_results import condition_results
from jaxorpd.problem.point import Point, unenforced
from jaxorpd.support.text import counted, listed, plural


def say_points(points: Sequence[Point], problem: Problem, as_given: bool) -> None:
    say_study(problem)
    for number, point in enumerate(points, 1):
        heading = "The network as given" if as_given else f"Vector {number}"
        label = point.details.get("label")
        say("")
        say_wrapped(f"{heading}: {label}" if label else heading, "bold underline")
        if point.details.get("claim_only"):
            _say_claims(point, problem)
        else:
            _say_objectives(point, problem)
            if condition_results(point):
                say_wrapped(averaging(point))
                asked = list(point.details.get("claimed") or point.objectives)[:1]
                say_conditions(point, problem.units, asked, "--json", brief=len(points) > 1)
                say("")
            say_details(point, problem.units)
            say_limits(problem, point)
        _say_bound(point)
        if sensitivities := point.details.get("sensitivities"):
            _say_sensitivities(sensitivities, problem)
    if len(points) > 1:
        say("")
        _say_overview(points, problem)


def _say_claims(point: Point, problem: Problem) -> None:
    claimed = point.details["claimed"]
    rows = [[with_unit(name, problem.units[name]), quoted(claimed[name])] for name in claimed]
    say_table(["objective", "claimed"], rows)
    say("No control is given a value, so nothing is recomputed.")


def _say_bound(point: Point) -> None:
    if point.details.get("impossible"):
        claim = f"The claimed loss of {point.details['claimed']['loss']:.6g} MW"
        say_wrapped(f"{claim} is impossible under this study's limits.", "bold red")
    if bound := point.details.get("bound"):
        is_reached = point.feasible and not point.details.get("claim_only")
        found = point.objectives["loss"] if is_reached else None
        say_wrapped(in_words(bound, found, "This point's loss"))


def _say_objectives(point: Point, problem: Problem) -> None:
    claimed = point.details.get("claimed", {})
    known = {} if claimed else problem.best_known
    rows = []
    for name, value in point.objectives.items():
        claim = claimed.get(name)
        row = [with_unit(name, problem.units[name]), quoted(claim), significant(value)]
        best = significant(known[name]) if name in known else ""
        rows.append([*row, signed_percent(percent_change(claim, value)), best])
    heading = "recomputed" if claimed else "value"
    say_table(["objective", "claimed", heading, "difference", "best known"], rows)


def _say_sensitivities(table: Mapping[str, Mapping[str, float | None]], problem: Problem) -> None:
    say("", "Sensitivities: the change in each objective per unit of each control.")
    rows = [
        [with_unit(c.name, c.unit), *(significant(by.get(c.name), 4) for by in table.values())]
        for c in problem.controls
        if not c.choices
    ]
    say_table(["control", *(with_unit(name, problem.units[name]) for name in table)], rows)


def _say_overview(points: Sequence[Point], problem: Problem) -> None:
    names = list(points[0].objectives)
    rows = []
    for number, point in enumerate(points, 1):
        values = {} if point.details.get("claim_only") else point.objectives
        rows.append([str(number), _verdict(point), *map(significant, map(values.get, names))])
    if vectors := [point for point in points if not point.details.get("claim_only")]:
        headings = ["vector", "verdict", *(with_unit(name, problem.units[name]) for name in names)]
        say_table(headings, rows, left=2)
        feasible = sum(point.feasible for point in vectors)
        say(f"Feasible: {feasible:,} of {len(vectors):,} vectors.", style="bold")
    if marked := [str(k) for k, point in enumerate(points, 1) if point.details.get("impossible")]:
        which = f"{plural('vector', len(marked))} {listed(marked, 40)}"
        say_wrapped(f"The claimed loss is impossible under this study's limits in {which}.", "bold")


def _verdict(point: Point) -> str:
    if point.details.get("claim_only"):
        return "only a claim"
    if not point.converged:
        return f"does not converge{where_diverged(point, most=1)}"
    if point.feasible and (reported := unenforced(point)):
        return f"feasible ({counted(len(reported), 'reported limit')} exceeded)"
    return "feasible" if point.feasible else counted(len(point.violations), "violation")
