"""The charts of one run's history."""

from collections.abc import Iterator

import numpy as np

from jaxorpd.report.content import (
    GREY,
    Axis,
    Chart,
    Layer,
    Panel,
    Rule,
    Series,
    Style,
    line_style,
)
from jaxorpd.report.stored import titled
from jaxorpd.runs.result import Result

SIZES = {"archive_size": "Archive", "repository_size": "Repository"}
ITERATION = Axis("Iteration", whole=True)


def history_charts(result: Result) -> Iterator[Chart]:
    history = result.history
    if not len(history.get("best", ())):
        return
    steps = np.arange(1, len(history["best"]) + 1)
    panels = [_progress_panel(result, steps, k) for k in range(len(result.objectives))]
    what = "The compromise's objectives" if panels[1:] else "The best point so far"
    caption = f"{what} in each iteration of {result.algorithm} on {result.study}."
    caption += " The whole polish is drawn as one last step." if result.unpolished else ""
    yield Chart("convergence", caption, panels, columns=min(len(panels), 3), height=2.3)

    share = Series(steps, 100 * history["feasible_share"], _seen(line_style(0), steps))
    panel = Panel(ITERATION, Axis("Feasible candidates (%)", limits=(-3, 103)), [share])
    caption = "The share of each iteration's candidates that is feasible."
    if history["feasible_share"].any():
        yield Chart("feasible-share", caption, [panel], height=2.0)

    sizes = [
        Series(steps, history[name], _seen(line_style(k), steps), label)
        for k, (name, label) in enumerate(SIZES.items())
        if name in history
    ]
    if sizes:
        panel = Panel(ITERATION, Axis("Points kept", whole=True), sizes)
        yield Chart("archive-size", "Points kept in each iteration.", [panel], height=2.0)


def _progress_panel(result: Result, steps: np.ndarray, column: int) -> Panel:
    name, values = result.objectives[column], result.history["best"][:, column]
    feasible = result.history["violation"] == 0
    layers: list[Layer] = []
    for shown, style, label in (
        (~feasible, Style(GREY, "dash"), "Infeasible"),
        (feasible, line_style(0), "Feasible"),
    ):
        if shown.any():
            layers.append(Series(steps[shown], values[shown], _seen(style, steps[shown]), label))
    if result.unpolished and result.best.feasible:
        color, end = line_style(1).color, result.best.objectives[name] or 0.0
        x = steps[-1] + np.arange(2)
        layers.append(Series(x, [values[-1], end], Style(color, "dot")))
        layers.append(Series(x[1:], [end], Style(color, marker="diamond", size=5), "Polished"))
    if len(result.objectives) == 1 and name in result.best_known:
        layers.append(Rule("y", result.best_known[name], "Best known"))
    return Panel(ITERATION, Axis(titled(name, result.units)), layers)


def _seen(style: Style, steps: np.ndarray) -> Style:
    """A line through one point draws nothing."""
    return style if len(steps) > 1 else Style(style.color, marker="circle")
