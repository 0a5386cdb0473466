"""A run as its file holds it, and how its quantities are named for readers."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxorpd.problem.point import Point
from jaxorpd.runs.record import result_from_dict
from jaxorpd.runs.result import Result
from jaxorpd.support.files import read_json

_TITLES = {
    "loss": "Loss",
    "vd": "Voltage deviation",
    "vd2": "Squared voltage deviation",
    "ivd": "Change of voltage",
    "lindex": "L-index",
    "cost": "Cost",
    "weighted": "Weighted sum",
}


@dataclass(frozen=True)
class StoredRun:
    result: Result
    title: str
    summary: list[str]
    controls: list[dict[str, Any]]  # the fields of each Control
    profiles: dict[str, dict[str, list[Any]]]  # of "initial" and "best", where they converged
    versions: dict[str, str]

    @classmethod
    def read(cls, path: Path) -> "StoredRun":
        stored = read_json(path)
        return cls(
            result=result_from_dict(stored, path),
            title=stored.get("title", ""),
            summary=stored.get("summary", []),
            controls=stored.get("controls", []),
            profiles=stored.get("voltage_profiles", {}),
            versions=stored.get("versions", {}),
        )


def titled(objective: str, units: dict[str, str]) -> str:
    title = _TITLES.get(objective, objective)
    return f"{title} ({units[objective]})" if units.get(objective) else title


def costs(point: Point, objectives: tuple[str, ...]) -> Float[np.ndarray, " objective"]:
    """NaN if the power flow diverged."""
    return np.array([point.objectives[name] for name in objectives], float)


def front_costs(result: Result) -> Float[np.ndarray, "point objective"]:
    rows = [costs(point, result.objectives) for point in result.front]
    return np.reshape(rows, (len(rows), len(result.objectives)))


def setting_text(value: Any) -> str:
    """A number, a bus, or the open switches of a configuration."""
    if isinstance(value, list | tuple):
        return " ".join(map(str, value)) or "none"
    return f"{value:.5g}" if isinstance(value, float) else str(value)
