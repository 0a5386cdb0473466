"""The stored run with conditions, and points with any number of made-up ones."""

import dataclasses
from pathlib import Path

from jaxorpd.problem.point import Violation

STUDY = Path(__file__).parents[1] / "samples" / "conditions-study-v1.toml"
RESULT = STUDY.with_name("result-conditions-v1.json")
PEAK = "=peak <b> x1.1"


def with_hours(point, count, binding=(), violated=(), diverged=()):
    """Hour k loses 1 + k MW, and a violated one has bus 30 at 0.9 - k / 1e5 pu."""
    voltage = {"bus": "30.1", "vm": 1.0}
    found = [
        {"name": f"h{k}", "weight": 1 / count, "load_scale": 1 + k / count}
        | {"converged": k not in diverged, "feasible": k not in (*violated, *diverged)}
        | {"objectives": {"loss": None if k in diverged else 1.0 + k}}
        | {f"{w}_voltage": voltage for w in ("lowest", "highest", "worst") if k not in diverged}
        | {"binds": [{"what": "qg_max", "where": 2}] * (k in binding)}
        for k in range(count)
    ]
    return dataclasses.replace(
        point,
        converged=not diverged,
        feasible=not (violated or diverged),
        violations=[Violation("vm_min", 30, 0.9 - k / 1e5, 0.95, f"h{k}") for k in violated],
        details={"conditions": found},
    )
