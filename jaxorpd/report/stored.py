"""A run as its file holds it, and how its quantities are named for readers."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxorpd.presentation.labels import objective_label
from jaxorpd.presentation.tables import with_unit
from jaxorpd.presentation.verdict import where_diverged
from jaxorpd.problem.layout import Layout
from jaxorpd.problem.names import ControlName
from jaxorpd.problem.point import Point
from jaxorpd.report.content import Cell, GivenNumber
from jaxorpd.runs.record import result_from_dict
from jaxorpd.runs.result import Result
from jaxorpd.support.errors import InputError
from jaxorpd.support.files import read_json

STAGES = {"initial": "Before", "best": "After"}  # by the name of the point in a `Result`


@dataclass(frozen=True)
class StoredRun:
    result: Result
    title: str
    summary: list[str]
    controls: list[dict[str, Any]]  # the fields of each Control
    profiles: dict[str, dict[str, list[Any]]]  # of "initial" and "best", where they converged
    versions: dict[str, str]
    layout: Layout | None  # A user's own problem has none, and an older file may have none.

    @classmethod
    def read(cls, path: Path) -> "StoredRun":
        stored = read_json(path)
        result = result_from_dict(stored, path)
        try:
            layout = Layout.from_dict(stored["layout"]) if "layout" in stored else None
        except (LookupError, TypeError, ValueError) as error:
            raise InputError(f"{path} is damaged: its layout cannot be read: {error}") from None
        return cls(
            result=result,
            title=stored.get("title", ""),
            summary=stored.get("summary", []),
            controls=stored.get("controls", []),
            profiles=stored.get("voltage_profiles", {}),
            versions=stored.get("versions", {}),
            layout=layout,
        )

    def stages(self, subject: str) -> str:
        """A phrase for a caption: which points have voltages to show, and why one has none."""
        if "initial" not in self.profiles:
            where = where_diverged(self.result.initial)
            return f"at {subject}. As given, its power flow does not converge{where}"
        if "best" not in self.profiles:
            where = where_diverged(self.result.best)
            return f"as given. The power flow does not converge at {subject}{where}"
        return f"as given, and at {subject}"


def objective_title(objective: str, units: dict[str, str]) -> str:
    return with_unit(objective_label(objective), units.get(objective, ""))


def objective_values(point: Point, objectives: tuple[str, ...]) -> Float[np.ndarray, " objective"]:
    """A point's objectives as an array, which holds NaN if its power flow diverged."""
    return np.array([point.objectives[name] for name in objectives], float)


def front_values(result: Result) -> Float[np.ndarray, "point objective"]:
    rows = [objective_values(point, result.objectives) for point in result.front]
    return np.reshape(rows, (len(rows), len(result.objectives)))


def snapshots(result: Result) -> dict[int, Float[np.ndarray, "point objective"]]:
    """The stored fronts by the evaluations spent, with a polish as one last step."""
    return {
        each["evaluations"]: np.reshape(each["objectives"], (-1, len(result.objectives)))
        for each in result.fronts
    }


def setting_text(value: Any, exact: bool = False) -> str:
    """A number, a bus, or the open switches of a configuration."""
    if isinstance(value, list | tuple):
        return " ".join(setting_text(each, exact) for each in value) or "none"
    return f"{value:.{10 if exact else 5}g}" if isinstance(value, float) else str(value)


def is_unbuilt(point: Point, control: str) -> bool:
    """Whether a control belongs to a new unit of size 0, whose bus then means nothing."""
    unit = ControlName.parse(control).prefix
    sizes = [point.controls.get(f"{unit}:{quantity}") for quantity in ("kw", "kvar", "mw", "mvar")]
    return f"{unit}:bus" in point.controls and 0 in sizes


def control_cell(point: Point, control: str) -> str | float | None:
    value = point.controls[control]
    if isinstance(value, int | float):
        return value
    return None if is_unbuilt(point, control) else setting_text(value)


def control_row(control: dict[str, Any], points: Sequence[Point]) -> list[Cell]:
    """A control's name, unit and range, and its value at each point. A choice has no range."""
    unit_and_range = [control["unit"], GivenNumber(control["lower"]), GivenNumber(control["upper"])]
    values = [control_cell(point, control["name"]) for point in points]
    return [control["name"], *(["", "", ""] if control["choices"] else unit_and_range), *values]
