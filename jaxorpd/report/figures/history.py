"""The charts of one run's history."""

from collections.abc import Iterator
from typing import Literal

import numpy as np

from jaxorpd.analysis.metrics import hypervolumes, reference_front
from jaxorpd.problem.bound import LossBound
from jaxorpd.report.cases import Case
from jaxorpd.report.content import Axis, Chart, Layer, Panel, Rule, Series, Style
from jaxorpd.report.figures.styles import BLUE, GREY, VERMILION, line_style
from jaxorpd.report.stored import front_values, objective_title, snapshots
from jaxorpd.runs.result import Result

ARCHIVES = {"archive_size": "Archive", "repository_size": "Repository"}
ITERATION = Axis("Iteration", whole=True)
EVALUATIONS = Axis("Evaluations", whole=True)
HYPERVOLUME = Axis("Hypervolume")
NO_SNAPSHOTS = (
    "There is no figure of hypervolume against evaluations: {} no snapshots of the front, which "
    "earlier versions did not store. A new run has them."
)
WHY_IT_JUMPS = "They jump when another point of the front is chosen, which is no divergence."
_BOUND_COLOR = "#D98CBF"


def history_charts(result: Result) -> Iterator[Chart | str]:
    history = result.history
    if not len(history.get("best", ())):
        yield "There is no figure of convergence: the run ended before its first iteration did."
        return
    steps = np.arange(1, len(history["best"]) + 1)
    polish = " The whole polish is drawn as one last step." if result.unpolished else ""
    run = f"{result.algorithm} on {result.study}"
    if len(result.fronts) == 1 and result.front:
        why = f"{result.algorithm} made its front in one step"
        yield f"There is no figure of hypervolume against evaluations: {why}."
    elif result.fronts and result.front:
        caption = f"The hypervolume of the front of {run}, relative to all its fronts together."
        yield Chart("convergence", caption + polish, [_hypervolume_panel(result)], height=2.3)
    else:
        panels = [_progress_panel(result, steps, k) for k in range(len(result.objectives))]
        what = "The best point so far"
        if len(panels) > 1 and result.front:
            yield NO_SNAPSHOTS.format("this result has")
            what, polish = "The compromise's objectives", f" {WHY_IT_JUMPS}{polish}"
        elif len(panels) > 1:
            yield "There is no figure of hypervolume: no point is feasible."
            what = "The least-violating point's objectives"
        caption = f"{what} in each iteration of {run}.{polish}"
        yield Chart("convergence", caption, panels, columns=min(len(panels), 3), height=2.3)

    share = Series(steps, 100 * history["feasible_share"], _visible(line_style(0), steps))
    panel = Panel(ITERATION, Axis("Feasible candidates (%)", limits=(-3, 103)), [share])
    caption = "The share of each iteration's candidates that is feasible."
    if history["feasible_share"].any():
        yield Chart("feasible-share", caption, [panel], height=2.0)
    else:
        yield "There is no figure of the feasible share: no candidate of the search was feasible."

    sizes = [
        Series(steps, history[name], _visible(line_style(k), steps), label)
        for k, (name, label) in enumerate(ARCHIVES.items())
        if name in history
    ]
    if sizes and len(result.objectives) > 1:
        panel = Panel(ITERATION, Axis("Points kept", whole=True), sizes)
        yield Chart("archive-size", "Points kept in each iteration.", [panel], height=2.0)


def reference_rules(
    axis: Literal["x", "y"], run: Result | Case, bound: LossBound | None, objective: str
) -> list[Rule]:
    """The proven bound, and then the best known value, whose dots show where the two coincide."""
    rules = []
    if objective == "loss" and bound and bound["loss"] is not None:
        rules.append(Rule(axis, bound["loss"], "Proven bound", _BOUND_COLOR, is_solid=True))
    if len(run.objectives) == 1 and objective in run.best_known:
        rules.append(Rule(axis, run.best_known[objective], "Best known"))
    return rules


def _hypervolume_panel(result: Result) -> Panel:
    fronts = snapshots(result)
    x = np.array(list(fronts))
    y = hypervolumes(fronts.values(), reference_front([*fronts.values(), front_values(result)]))
    searched = slice(-1 if result.unpolished else None)
    layers = [Series(x[searched], y[searched], Style(BLUE, "solid", "circle"), "Search")]
    if result.unpolished:
        layers += _polish_layers(x[-2:], y[-2:])
    return Panel(EVALUATIONS, HYPERVOLUME, layers)


def _polish_layers(x: np.ndarray, y: np.ndarray) -> list[Series]:
    end = Series(x[-1:], y[-1:], Style(VERMILION, marker="diamond", size=5), "Polished")
    return [Series(x, y, Style(VERMILION, "dot")), end]


def _progress_panel(result: Result, steps: np.ndarray, column: int) -> Panel:
    name, values = result.objectives[column], result.history["best"][:, column]
    feasible = result.history["violation"] == 0
    layers: list[Layer] = []
    for shown, style, label in (
        (~feasible, Style(GREY, "dash"), "Infeasible"),
        (feasible, line_style(0), "Feasible"),
    ):
        if shown.any():
            layers.append(Series(steps[shown], values[shown], _visible(style, steps[shown]), label))
    if result.unpolished and result.best.feasible:
        end = result.best.objectives[name] or 0.0
        layers += _polish_layers(steps[-1] + np.arange(2), np.array([values[-1], end]))
    layers += reference_rules("y", result, result.bound or result.known_bound, name)
    return Panel(ITERATION, Axis(objective_title(name, result.units)), layers)


def _visible(style: Style, steps: np.ndarray) -> Style:
    """The style, or a marker if there is only one step, since its line would draw nothing."""
    return style if len(steps) > 1 else Style(style.color, marker="circle")
