"""Evaluated vectors on the terminal: claimed against recomputed, and every violation."""

from collections.abc import Mapping, Sequence

from jaxorpd.cli.point_view import (
    change,
    counted,
    figure,
    say_details,
    say_limits,
    say_study,
    with_unit,
)
from jaxorpd.cli.terminal import say, say_table, say_wrapped
from jaxorpd.problem.base import Problem
from jaxorpd.problem.point import Point
from jaxorpd.problem.verdict import unenforced


def say_points(points: Sequence[Point], problem: Problem, as_given: bool) -> None:
    say_study(problem)
    for number, point in enumerate(points, 1):
        heading = "The network as given" if as_given else f"Vector {number}"
        label = point.details.get("label")
        say("")
        say_wrapped(f"{heading}: {label}" if label else heading, "bold underline")
        _say_objectives(point, problem)
        say_details(point, problem.units)
        say_limits(problem, point)
        if sensitivities := point.details.get("sensitivities"):
            _say_sensitivities(sensitivities, problem)
    if len(points) > 1:
        say("")
        _say_overview(points, problem)


def _say_objectives(point: Point, problem: Problem) -> None:
    claimed = point.details.get("claimed", {})
    rows = []
    for name, value in point.objectives.items():
        claim = claimed.get(name)
        known = (
            "" if claimed or name not in problem.best_known else figure(problem.best_known[name])
        )
        claim_text = "" if claim is None else f"{claim:.6g}"
        unit = problem.units[name]
        rows.append([with_unit(name, unit), claim_text, figure(value), change(claim, value), known])
    heading = "recomputed" if claimed else "value"
    say_table(["objective", "claimed", heading, "difference", "best known"], rows)


def _say_sensitivities(table: Mapping[str, Mapping[str, float | None]], problem: Problem) -> None:
    say("", "Sensitivities: the change in each objective per unit of each control.")
    rows = [
        [with_unit(c.name, c.unit), *(figure(column.get(c.name), 4) for column in table.values())]
        for c in problem.controls
    ]
    say_table(["control", *(with_unit(name, problem.units[name]) for name in table)], rows)


def _say_overview(points: Sequence[Point], problem: Problem) -> None:
    names = list(points[0].objectives)
    rows = [
        [str(number), _verdict(point), *(figure(point.objectives[name]) for name in names)]
        for number, point in enumerate(points, 1)
    ]
    say_table(["vector", "verdict", *(with_unit(n, problem.units[n]) for n in names)], rows, left=2)
    feasible = sum(point.feasible for point in points)
    say(f"Feasible: {feasible:,} of {len(points):,} vectors.", style="bold")


def _verdict(point: Point) -> str:
    if not point.converged:
        return "does not converge"
    if point.feasible and (reported := unenforced(point)):
        return f"feasible ({counted(len(reported), 'reported limit')} exceeded)"
    return "feasible" if point.feasible else counted(len(point.violations), "violation")
