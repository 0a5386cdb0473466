"""A solved network as tables, under the user's own identifiers."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxorpd.grid.dispatch.definition import Dispatch
from jaxorpd.grid.dispatch.device import Edit
from jaxorpd.grid.network import PQ, PV, SLACK, Network
from jaxorpd.grid.results.power_flow import PowerFlow
from jaxorpd.problem.condition_results import condition_results, conditions_table
from jaxorpd.problem.controls import Vector
from jaxorpd.problem.point import Point
from jaxorpd.problem.study import Table

_BUS_TYPES = {PQ: "PQ", PV: "PV", SLACK: "slack"}


def network_tables(dispatch: Dispatch, flow: PowerFlow, edits: Sequence[Edit]) -> dict[str, Table]:
    """The tables of one power flow. What is out of service or unlimited has no value."""
    network = dispatch.network
    nodes, generators, base = network.nodes, network.generators, network.base_mva
    at = network.buses.node
    bus_on, generator_on = at >= 0, generators.node >= 0
    branch_on = network.branches.nodes[:, 0] >= 0
    closed = branch_on.copy()
    if switching := dispatch.siting.switching:
        opened = {each.element for each in edits if each.field == "open"}
        closed[switching.branches] = [name not in opened for name in switching.radial.names]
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
    labels = dispatch.file.labels
    return {
        name: {key: list(cells) for key, cells in labels[name].items() if _filled(cells)} | columns
        for name, columns in results.items()
    }


def voltage_profile(network: Network, flow: PowerFlow) -> Table:
    live = np.flatnonzero(network.buses.node >= 0)
    node, nodes = network.buses.node[live], network.nodes
    columns = {"vm": flow.vm[live], "vm_min": nodes.vm_min[node], "vm_max": nodes.vm_max[node]}
    buses: Table = {"bus": [network.buses.ids[k] for k in live]}
    return buses | {name: _cells(column) for name, column in columns.items()}


def table_of_conditions(dispatch: Dispatch, x: Vector, point: Point) -> Table:
    """A row for each condition, with the controls that have a value for each."""
    conditions = dispatch.every_condition
    values = conditions.rows(np.asarray(x)[None])
    names = [each.name for each in dispatch.controls]
    own = {name: values[:, names.index(name)].tolist() for name in conditions.each}
    return conditions_table(condition_results(point), own)


def _cells(values: Any, present: np.ndarray | bool = True) -> list[Any]:
    numbers = np.ravel(values)
    return np.where(present & np.isfinite(numbers), numbers, np.array(None)).tolist()


def _filled(cells: list[Any]) -> bool:
    return any(cell is not None for cell in cells)
