"""Independent evaluator for the ORPD benchmark studies, built on PYPOWER.

The power flow is Newton-Raphson (mismatch below 1e-10 pu, at most 30 iterations) from
the voltages stored in ``bus``. Generators always hold their set-point: there is no
PV-to-PQ switching, so reactive limits are constraints to be checked afterwards.

loss_mw
    Total active generation minus total active load Pd. Power drawn by a shunt
    conductance (Gs * V**2) is not load and so counts as loss. Gs is zero in all five
    studies, where the figure therefore equals the sum of the branch losses.
vd
    Sum of ``abs(|V| - 1)`` over the PQ buses, in pu.
lindex
    Kessel-Glavitsch index: the largest ``abs(1 - sum_i F[j, i] * V[i] / V[j])`` over the
    PQ buses j, with complex voltages and ``F = -inv(Y_LL) @ Y_LG``. G is the slack bus
    plus the PV buses. Y is the admittance matrix of the power flow: it holds line
    charging, taps and all shunts at the evaluated settings, and no loads.

A tap is MATPOWER's ratio, at the from end (0 means 1). A shunt control is a susceptance,
in MVAr at 1 pu, and replaces the bus's Bs. Controls are evaluated as given, neither
clipped nor rounded; out-of-range and off-grid values are reported as violations.
"""

from __future__ import annotations

import json
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from pypower.idx_brch import F_BUS, T_BUS, TAP
from pypower.idx_bus import BS, BUS_I, BUS_TYPE, PD, PQ, PV, QD, REF, VA, VM
from pypower.idx_gen import GEN_BUS, VG
from pypower.makeSbus import makeSbus
from pypower.makeYbus import makeYbus
from pypower.newtonpf import newtonpf
from pypower.ppoption import ppoption

Study = dict[str, Any]

TOL_V = 1e-4  # pu, on load-bus voltages
TOL_Q = 1e-2  # MVAr, on generator output; also MVA, on branch flows
TOL_CONTROL = 1e-6  # in the control's own unit, on its bounds and its grid
_OPTIONS = ppoption(VERBOSE=0, PF_TOL=1e-10, PF_MAX_IT=30)


def load_studies() -> dict[str, Study]:
    """Return the studies in ``studies.json``, keyed by name."""
    return json.loads(Path(__file__).with_name("studies.json").read_text(encoding="utf-8"))


def _network(study: Study, values: dict[str, float]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return bus, gen and branch with the controls applied and buses numbered from 0."""
    bus, gen, branch = (np.array(study[key], dtype=float) for key in ("bus", "gen", "branch"))
    if not np.array_equal(bus[:, BUS_I], np.arange(1, len(bus) + 1)):
        raise ValueError("buses must be numbered 1..n in row order")
    for control in study["controls"]:
        value = values[control["name"]]
        if control["kind"] == "vg":
            gen[gen[:, GEN_BUS] == control["bus"], VG] = value
        elif control["kind"] == "tap":
            branch[control["branch"] - 1, TAP] = value
        else:
            bus[control["bus"] - 1, BS] = value
    bus[:, BUS_I] -= 1
    gen[:, GEN_BUS] -= 1
    branch[:, [F_BUS, T_BUS]] -= 1
    return bus, gen, branch


def evaluate(study: str | Study, controls: dict[str, float] | None = None) -> dict[str, Any]:
    """Run the power flow for one control vector; missing controls take ``initial``.

    Each violation is ``{what, where, value, limit}``. ``what`` is one of control_min,
    control_max, control_grid (``limit`` is the nearest grid value), vm_min, vm_max,
    qg_min, qg_max and branch_mva; ``where`` is a control name, a bus number or a 1-based
    branch row. Without convergence the objectives, ``vm`` and ``va_deg`` are None.
    """
    if isinstance(study, str):
        study = load_studies()[study]
    values = {c["name"]: float(c["initial"]) for c in study["controls"]}
    for name, value in (controls or {}).items():
        if name not in values:
            raise ValueError(f"unknown control {name!r}")
        values[name] = float(value)
        if not np.isfinite(values[name]):
            raise ValueError(f"control {name!r} is not finite")

    violations: list[dict[str, Any]] = []

    def report(what: str, where: str | int, value: float, limit: float) -> None:
        violations.append({"what": what, "where": where, "value": float(value), "limit": limit})

    def check(what: str, where: str | int, value: float, lo: float, hi: float, tol: float) -> None:
        if value < lo - tol:
            report(f"{what}_min", where, value, lo)
        elif value > hi + tol:
            report(f"{what}_max", where, value, hi)

    for c in study["controls"]:
        value = values[c["name"]]
        check("control", c["name"], value, c["min"], c["max"], TOL_CONTROL)
        if c["step"]:
            nearest = round(c["min"] + round((value - c["min"]) / c["step"]) * c["step"], 10)
            if abs(value - nearest) > TOL_CONTROL:
                report("control_grid", c["name"], value, nearest)

    base, limits = study["baseMVA"], study["limits"]
    bus, gen, branch = _network(study, values)
    ref, pv, pq = (np.flatnonzero(bus[:, BUS_TYPE] == kind) for kind in (REF, PV, PQ))
    y_bus, y_from, y_to = makeYbus(base, bus, branch)
    bus[gen[:, GEN_BUS].astype(int), VM] = gen[:, VG]
    start = bus[:, VM] * np.exp(1j * np.deg2rad(bus[:, VA]))
    with warnings.catch_warnings():  # a diverging solve overflows or turns singular
        warnings.simplefilter("ignore")
        v, converged, _ = newtonpf(y_bus, makeSbus(base, bus, gen), start, ref, pv, pq, _OPTIONS)
    result: dict[str, Any] = {
        "converged": bool(converged),
        **dict.fromkeys(("loss_mw", "vd", "lindex")),
        "feasible": False,
        "violations": violations,
        **dict.fromkeys(("vm", "va_deg")),
    }
    if not converged:
        return result

    y, vm, sources = y_bus.toarray(), np.abs(v), np.concatenate([ref, pv])
    generation = v * np.conj(y @ v) * base + bus[:, PD] + 1j * bus[:, QD]
    f = -np.linalg.solve(y[np.ix_(pq, pq)], y[np.ix_(pq, sources)])
    for j in pq:
        check("vm", int(j) + 1, vm[j], limits["load_vm_min"], limits["load_vm_max"], TOL_V)
    for q in limits["gen_q_mvar"]:
        if limits["slack_q_limited"] or q["bus"] - 1 not in ref:
            check("qg", q["bus"], generation[q["bus"] - 1].imag, q["min"], q["max"], TOL_Q)
    if limits["branch_mva"] is not None:
        ends = ((F_BUS, y_from), (T_BUS, y_to))
        flows = np.max([vm[branch[:, e].astype(int)] * abs(m @ v) for e, m in ends], axis=0) * base
        for row, (flow, rating) in enumerate(zip(flows, limits["branch_mva"], strict=True), 1):
            if rating and flow > rating + TOL_Q:
                report("branch_mva", row, flow, rating)
    result.update(
        loss_mw=float(generation.real.sum() - bus[:, PD].sum()),
        vd=float(np.abs(vm[pq] - 1).sum()),
        lindex=float(np.abs(1 - f @ v[sources] / v[pq]).max()),
        feasible=not violations,
        vm=vm.tolist(),
        va_deg=np.angle(v, deg=True).tolist(),
    )
    return result
