"""One evaluated set of controls, as people and files see it."""

import copy
from dataclasses import dataclass, field
from typing import Any, NamedTuple

Choice = str | tuple[str, ...]  # a bus name, or the open switches of a configuration
CONTROL_TOLERANCE = 1e-6  # in the control's own unit, on its range and its steps
SWITCHES = "switches"  # the setting that lists the open switches


@dataclass(frozen=True)
class Violation:
    """A limit that does not hold, in the unit that the limit is stated in."""

    what: str  # control_min, control_max, control_grid, vm_min, vm_max, qg_min, ...
    where: str | int  # a control, bus or branch, as the user's file names it
    value: float
    limit: float
    condition: str | None = None  # in a study with conditions, unless it is so in all of them

    def to_dict(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k != "condition" or v is not None}


@dataclass(frozen=True)
class Point:
    controls: dict[str, float | Choice]
    objectives: dict[str, float | None]  # None if the power flow did not converge
    converged: bool
    feasible: bool
    violations: list[Violation]
    # Further JSON-ready facts, such as the weakest bus. Files show them beside the fields above.
    details: dict[str, Any] = field(default_factory=dict)

    def to_dict(self) -> dict[str, Any]:
        controls = {k: list(v) if isinstance(v, tuple) else v for k, v in self.controls.items()}
        violations = [each.to_dict() for each in self.violations]
        copies = {"controls": controls, "objectives": dict(self.objectives)}
        fields: dict[str, Any] = vars(self) | copies | {"violations": violations}
        details = copy.deepcopy(fields.pop("details"))
        return fields | details

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Point":
        details = dict(stored)
        return cls(
            controls={
                name: tuple(value) if isinstance(value, list) else value
                for name, value in details.pop("controls").items()
            },
            objectives=details.pop("objectives"),
            converged=details.pop("converged"),
            feasible=details.pop("feasible"),
            violations=[Violation(**each) for each in details.pop("violations")],
            details=details,
        )


def unenforced(point: Point) -> list[Violation]:
    """The violations of limits that the study only reports."""
    return [Violation(**each) for each in point.details.get("unenforced", ())]


class LimitLabel(NamedTuple):
    """The words for a violation, as in "voltage at bus 5 is 0.9 pu" and "2 voltages are ..."."""

    subject: str  # with {} for the element
    unit: str
    noun: str = "other limit"
    nouns: str = "other limits"
    fault: str = "exceeded"
