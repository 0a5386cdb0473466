"""Solves reported plans again in OpenDSS, and says how far the study's own flows are from that."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxorpd.feeder.backend import Backend
from jaxorpd.feeder.opendss.solve import solve_in_opendss
from jaxorpd.feeder.planning.plans import AS_GIVEN

Check = dict[str, Any]
_MOST_CHECKS = 1_000  # plans times conditions, for each of which OpenDSS reads the feeder anew


def cross_checks(backend: Backend, x: Float[np.ndarray, "pop control"]) -> list[Check]:
    """Check each plan in every condition, or in as many as time allows, spread over the loads."""
    given, conditions = _compared(backend, x, AS_GIVEN), backend.planning.settings.conditions
    if not conditions:
        return given
    by_load = np.argsort([each.load_scale for each in conditions], kind="stable")
    count = min(len(by_load), max(2, _MOST_CHECKS // len(x)))
    chosen = np.sort(by_load[np.linspace(0, len(by_load) - 1, count).round().astype(int)])
    checks = {conditions[k].name: _compared(backend, x, k + 1) for k in chosen.tolist()}
    return [_joined(given[k], {name: c[k] for name, c in checks.items()}) for k in range(len(x))]


def _compared(backend: Backend, x: Float[np.ndarray, "pop control"], condition: int) -> list[Check]:
    """OpenDSS's loss for each plan under the nominal weather, and the differences from ours."""
    planning, (plans, ours) = backend.planning, backend.solve(x, 1, condition)
    theirs, checks = solve_in_opendss(planning, plans, 1, condition), []
    for k, converged in enumerate(theirs.converged[:, 0].tolist()):
        check: Check = {"converged": converged}
        if converged and ours.converged[k, 0]:
            gaps = ours.voltages[k, 0] - theirs.voltages[k, 0]
            check |= {
                "loss": float(theirs.loss[k, 0]) / 1e3,
                "loss_difference": float(ours.loss[k, 0] - theirs.loss[k, 0]) / 1e3,
                "vm_difference": float(planning.circuit.service.vm(gaps).max()),
                "same_taps": bool(np.allclose(ours.taps[k], theirs.taps[k], rtol=1e-9)),
            }
        checks.append(check)
    return checks


def _joined(given: Check, by_condition: dict[str, Check]) -> Check:
    """OpenDSS's loss at the file's own load, and the largest differences in any condition."""
    checks = list(by_condition.values())
    joined: Check = {"converged": all(each["converged"] for each in checks)}
    if all("loss" in each for each in checks):
        joined |= {
            "loss": given.get("loss"),
            "loss_difference": max((each["loss_difference"] for each in checks), key=abs),
            "vm_difference": max(each["vm_difference"] for each in checks),
            "same_taps": all(each["same_taps"] for each in checks),
        }
    return joined | {"conditions": by_condition}
