"""The report of one run."""

from collections.abc import Iterator

import numpy as np

from jaxorpd.report.content import (
    GREY,
    Axis,
    Cell,
    Chart,
    Layer,
    Panel,
    Report,
    Rule,
    Section,
    Series,
    Style,
    Table,
    line_style,
)
from jaxorpd.report.front import Front, front_charts
from jaxorpd.report.point import objectives_table, point_items
from jaxorpd.report.stored import StoredRun, front_costs, setting_text, titled
from jaxorpd.runs.result import Result

SIZES = {"archive_size": "Archive", "repository_size": "Repository"}
ITERATION = Axis("Iteration", whole=True)


def run_report(run: StoredRun) -> Report:
    result = run.result
    several = len(result.objectives) > 1
    subject = "the compromise" if several else "the best point"
    warnings = ["This run was interrupted."] * result.interrupted
    if not result.best.feasible:
        subject = "the least-violating point (infeasible)"
        warnings.append("No feasible point was found. This report shows the least-violating one.")
    about = [run.title] if run.title else []
    sections = [Section("Result", [*about, objectives_table(result, subject)])]
    if several and result.front:
        name = f"Pareto front of {result.algorithm} on {result.study}"
        front = Front("Front", result, look=0)
        charts = front_charts([front], name, surfaced=front)
        sections.append(Section("Pareto front", [*charts, _front_ends(result)]))
    sections += [
        Section("Convergence", list(_history_charts(result))),
        Section("Voltages and controls", list(point_items(run, subject))),
        Section("How it was run", [*run.summary, _settings_table(run)]),
    ]
    title = f"{result.study}: {', '.join(result.objectives)} by {result.algorithm}"
    return Report(title, [section for section in sections if section.items], warnings)


def _history_charts(result: Result) -> Iterator[Chart]:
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


def _front_ends(result: Result) -> Table:
    values = front_costs(result)
    points = {
        f"Least {name}": result.front[values[:, k].argmin()]
        for k, name in enumerate(result.objectives)
    } | {"Compromise": result.best}
    rows: list[list[Cell]] = [[name, *point.objectives.values()] for name, point in points.items()]
    header = ["Point", *(titled(name, result.units) for name in result.best.objectives)]
    caption = f"The ends of the front of {len(result.front)} points, and the compromise."
    return Table("front-ends", caption, header, rows)


def _settings_table(run: StoredRun) -> Table:
    result = run.result
    facts = {
        "algorithm": result.algorithm,
        "population": result.population,
        "iterations": result.iterations,
        "seed": result.seed,
        **result.settings,
        "evaluations": result.evaluations,
        "seconds, without compiling": result.seconds,
        "device": result.device,
        "back end": result.backend,
        **{f"{name} version": run.versions.get(name, "") for name in ("jaxorpd", "jax")},
    }
    rows = [[name, setting_text(value)] for name, value in facts.items()]
    return Table("settings", "The settings of this run.", ["Setting", "Value"], rows)
