"""A solved network as tables, under the user's own identifiers."""

from typing import Any

import numpy as np

from jaxorpd.grid.dispatch import Dispatch, Setting
from jaxorpd.grid.network import PQ, PV, SLACK
from jaxorpd.grid.results.power_flow import PowerFlow
from jaxorpd.problem.study import Table

_BUS_TYPES = {PQ: "PQ", PV: "PV", SLACK: "slack"}


def tables(dispatch: Dispatch, flow: PowerFlow, setting: Setting) -> dict[str, Table]:
    """``flow`` is one candidate's power flow. What is out of service or unlimited has no value."""
    network = dispatch.network
    nodes, generators, base = network.nodes, network.generators, network.base_mva
    at = network.buses.node
    bus_on, generator_on, branch_on = (
        at >= 0,
        generators.node >= 0,
        network.branches.nodes[:, 0] >= 0,
    )
    closed = branch_on.copy()
    if switching := dispatch.plan and dispatch.plan.switching:
        closed[switching.branches] = [name not in setting.opened for name in switching.radial.names]
    is_load = bus_on & (nodes.kind[at] == PQ)
    results = {
        "buses": {
            "type": [_BUS_TYPES[nodes.kind[node]] if node >= 0 else "isolated" for node in at],
            "vm": _cells(flow.vm, bus_on),
            "va_deg": _cells(flow.va_deg, bus_on),
            "vm_min": _cells(nodes.vm_min[at], bus_on),
            "vm_max": _cells(nodes.vm_max[at], bus_on),
            "lindex": _cells(flow.lindex, is_load),
        },
        "generators": {
            "in_service": generator_on.tolist(),
            "p_mw": _cells(flow.pg, generator_on),
            "q_mvar": _cells(flow.qg, generator_on),
            "q_min_mvar": _cells(np.round(generators.q_min * base, 9), generator_on),
            "q_max_mvar": _cells(np.round(generators.q_max * base, 9), generator_on),
        },
        "branches": {
            "in_service": closed.tolist(),
            "p_from_mw": _cells(flow.pf, branch_on),
            "q_from_mvar": _cells(flow.qf, branch_on),
            "p_to_mw": _cells(flow.pt, branch_on),
            "q_to_mvar": _cells(flow.qt, branch_on),
            "loss_mw": _cells(np.add(flow.pf, flow.pt), branch_on),
            "loading_percent": _cells(
                flow.loading, branch_on & np.isfinite(network.branches.rating).any(axis=1)
            ),
        },
    }
    labels = dispatch.source.labels
    return {
        name: {key: list(cells) for key, cells in labels[name].items() if _filled(cells)} | columns
        for name, columns in results.items()
    }


def _cells(values: Any, present: np.ndarray) -> list[Any]:
    numbers = np.ravel(values)
    return np.where(present & np.isfinite(numbers), numbers, np.array(None)).tolist()


def _filled(cells: list[Any]) -> bool:
    return any(cell is not None for cell in cells)
