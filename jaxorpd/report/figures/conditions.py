"""Each condition's objectives and range of voltages, before and after."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxorpd.presentation.condition_text import limits_text, states
from jaxorpd.problem.condition_results import WORST, ConditionResult, condition_results
from jaxorpd.report.content import Axis, Band, Chart, Layer, Panel, Series, Style
from jaxorpd.report.figures.styles import STAGE_COLORS, VERMILION, spans
from jaxorpd.report.stored import STAGES, objective_title
from jaxorpd.runs.result import Result
from jaxorpd.support.text import shortened

_FEW, _SOME, _MANY = 7, 60, 300  # conditions; the more there are, the finer they are drawn
_LONGEST_NAME = 18
_SHIFTS = {"initial": -0.12, "best": 0.12}  # along the axis, so that no range hides the other
_BINDS = Style(marker="diamond", size=6, hollow=True)
_FAILS = Style(VERMILION, marker="x", size=5)


def conditions_chart(result: Result, subject: str) -> Chart | str:
    drawing = _Drawing(result)
    solved = [each["converged"] for found in drawing.stages.values() for each in found]
    if not any(solved):
        return "There is no figure of the conditions: no power flow converged."
    objectives = dict.fromkeys(name.removesuffix(WORST) for name in result.objectives)
    layers = {
        objective_title(name, result.units): list(drawing.objective(name))
        for name in objectives
        if name in drawing.best[0]["objectives"]
    }
    layers["Voltages (pu)"] = list(drawing.voltages())
    caption = (
        "Each condition's objectives, and the range from its lowest to its highest voltage, as "
        f"given and at {subject}."
    )
    if not all(solved):
        caption += " A gap is a power flow that does not converge."
    panels = [Panel(drawing.axis, Axis(title), each) for title, each in layers.items()]
    columns = 2 if len(drawing.best) <= _FEW else 1
    return Chart("conditions", caption, panels, columns, wide=True, height=2.3)


class _Drawing:
    def __init__(self, result: Result) -> None:
        self.stages = {stage: condition_results(getattr(result, stage)) for stage in STAGES}
        self.best, self.states = self.stages["best"], states(result.best)
        count, names = len(self.best), [each["name"] for each in self.best]
        # Hours are joined by a line, and outages are not.
        self.is_series = count > _FEW and 2 * sum("out" in each for each in self.best) < count
        self.scale = 1 if count <= _SOME else 0.6 if count <= _MANY else 0.35
        self.x = np.arange(count)
        self.axis = Axis("Condition", names=[shortened(name, _LONGEST_NAME) for name in names])
        for first in (0, 1):  # Many conditions that are only numbered get a numeric axis.
            if count > _SOME and names == [str(k + first) for k in range(count)]:
                self.x, self.axis = self.x + first, Axis("Condition", whole=True)

    def objective(self, name: str) -> Iterator[Layer]:
        for stage, found in self.stages.items():
            values = np.array([each["objectives"].get(name) for each in found], float)
            hover = [f"{e['name']}: {value:.5g}" for e, value in zip(found, values, strict=True)]
            yield Series(self.x, values, self._style(stage), STAGES[stage], hover=hover)
        for label, style, feasible in (("Binds", _BINDS, True), ("Fails", _FAILS, False)):
            marked = [
                k
                for k, each in enumerate(self.best)
                if each["converged"] and each["feasible"] == feasible and self.states[each["name"]]
            ]
            if marked:
                scaled = replace(style, size=style.size * self.scale)
                hover = [self._state(self.best[k]) for k in marked]
                yield Series(self.x[marked], values[marked], scaled, label, hover=hover)

    def voltages(self) -> Iterator[Layer]:
        for stage, found in self.stages.items():
            low, low_texts = _voltages(found, "lowest_voltage")
            high, high_texts = _voltages(found, "highest_voltage")
            x, style = self.x + (0.0 if self.is_series else _SHIFTS[stage]), self._style(stage)
            if self.is_series:
                yield Band(x, low, high, style.color)
            else:
                yield spans(x, low, high, style.color, 0.8 * self.scale)
            yield Series(x, low, style, STAGES[stage], hover=low_texts)
            yield Series(x, high, style, hover=high_texts)

    def _style(self, stage: str) -> Style:
        is_before, color = stage == "initial", STAGE_COLORS[stage]
        style = Style(color, None, "circle", 4 * self.scale, self.scale, hollow=is_before)
        if self.is_series:
            style = replace(style, dash="dash" if is_before and len(self.x) <= _MANY else "solid")
        return replace(style, marker=None) if self.is_series and len(self.x) > _SOME else style

    def _state(self, condition: ConditionResult) -> str:
        limits = f" on {limits_text(condition['binds'])}" if condition["feasible"] else ""
        return f"{condition['name']}: {self.states[condition['name']]}{limits}"


def _voltages(conditions: Sequence[Mapping[str, Any]], key: str) -> tuple[list[float], list[str]]:
    """Each condition's lowest or highest voltage, and its text. NaN where the flow diverged."""
    found = [(each["name"], each.get(key)) for each in conditions]
    texts = [f"{name}: {v['vm']:.4f} pu at bus {v['bus']}" if v else "" for name, v in found]
    return [v["vm"] if v else np.nan for _, v in found], texts
