"""The least-loss dispatch as a sparse nonlinear programme, solved by IPOPT through casadi.

It shares the study's data with jaxorpd and none of its power-flow code. Steps are ignored.
"""

import time
from typing import NamedTuple

import casadi
import numpy as np
from scipy.sparse import csc_matrix

from jaxorpd.grid.dispatch.definition import Dispatch
from jaxorpd.grid.kinds.controls import ShuntControl, TapControl, VoltageControl
from jaxorpd.grid.network import PQ, SLACK


class Solved(NamedTuple):
    loss: float  # MW
    x: np.ndarray
    status: str
    seconds: float
    build_seconds: float


def least_loss(dispatch: Dispatch) -> Solved:
    if dispatch.limits["branches"] or dispatch.limits["slack_p"] or dispatch.enforce_q_limits:
        raise ValueError("only voltage and Q limits are modelled here")
    began = time.perf_counter()
    network, controls = dispatch.network, dispatch.controls
    nodes, generators = network.nodes, network.generators
    count = len(nodes.kind)
    x, vm, va = (
        casadi.SX.sym(*each) for each in (("x", len(controls)), ("m", count), ("a", count))
    )
    p, q, loss = _injections(dispatch, x, vm, va)

    def by_node(values: np.ndarray) -> np.ndarray:
        on = generators.node >= 0
        return np.bincount(generators.node[on], values[on], minlength=count)

    load, slack = nodes.kind == PQ, nodes.kind == SLACK
    free_p = np.where(slack, np.inf, 0)
    free_q = np.where(slack & (not dispatch.limits["slack_q"]), np.inf, 0)
    p_given = by_node(generators.power.real) - nodes.load.real
    q_low, q_high = (
        np.where(load, by_node(generators.power.imag), by_node(limit)) - nodes.load.imag
        for limit in (generators.q_min, generators.q_max)
    )
    size, angle = np.abs(nodes.start), np.angle(nodes.start)
    vm_low, vm_high = np.where(load, nodes.vm_min, size), np.where(load, nodes.vm_max, size)
    ties = []
    for k, each in enumerate(dispatch.devices):
        if isinstance(each, VoltageControl):
            vm_low[each.node], vm_high[each.node] = -np.inf, np.inf
            ties.append(vm[each.node] - x[k])

    nlp = {
        "x": casadi.vertcat(x, vm, va),
        "f": loss * network.base_mva,
        "g": casadi.vertcat(p, q, *ties),
    }
    options = {"print_level": 0, "sb": "yes", "tol": 1e-8, "max_iter": 500}
    solver = casadi.nlpsol("loss", "ipopt", nlp, {"ipopt": options, "print_time": False})
    built = time.perf_counter()
    found = solver(
        x0=np.r_[[c.initial for c in controls], size, angle],
        lbx=np.r_[[c.lower for c in controls], vm_low, np.where(slack, angle, -np.inf)],
        ubx=np.r_[[c.upper for c in controls], vm_high, np.where(slack, angle, np.inf)],
        lbg=np.r_[p_given - free_p, q_low - free_q, np.zeros(len(ties))],
        ubg=np.r_[p_given + free_p, q_high + free_q, np.zeros(len(ties))],
    )
    return Solved(
        float(found["f"]),
        np.ravel(found["x"])[: len(controls)],
        solver.stats()["return_status"],
        time.perf_counter() - built,
        built - began,
    )


def _injections(
    dispatch: Dispatch, x: casadi.SX, vm: casadi.SX, va: casadi.SX
) -> tuple[casadi.SX, casadi.SX, casadi.SX]:
    """P and Q into the network at each node, and the sum of the branch losses, in pu."""
    nodes, branches = dispatch.network.nodes, dispatch.network.branches
    live = np.flatnonzero(branches.nodes[:, 0] >= 0)
    ends, y = branches.nodes[live], branches.admittance[live]
    vm_end = [vm[ends[:, end].tolist()] for end in (0, 1)]
    g, b = casadi.SX(nodes.shunt.real), casadi.SX(nodes.shunt.imag)
    for k, each in enumerate(dispatch.devices):
        given = each.control.initial
        if isinstance(each, TapControl):
            ratio, given_ratio = (each.offset.real + each.slope.real * at for at in (x[k], given))
            vm_end[each.end][int(np.searchsorted(live, each.branch))] *= given_ratio / ratio
        elif isinstance(each, ShuntControl):
            g[each.node] += each.admittance.real * (x[k] - given)
            b[each.node] += each.admittance.imag * (x[k] - given)

    p, q, loss = g * vm**2, -b * vm**2, 0
    for near, far in ((0, 1), (1, 0)):
        diagonal, mutual = y[:, near, near], y[:, near, far]
        angle = va[ends[:, near].tolist()] - va[ends[:, far].tolist()]
        cos, sin = (vm_end[0] * vm_end[1] * wave(angle) for wave in (casadi.cos, casadi.sin))
        p_end = vm_end[near] ** 2 * diagonal.real + cos * mutual.real + sin * mutual.imag
        q_end = sin * mutual.real - vm_end[near] ** 2 * diagonal.imag - cos * mutual.imag
        places = (ends[:, near], np.arange(len(live)))
        at_nodes = casadi.DM(csc_matrix((np.ones(len(live)), places), (vm.numel(), len(live))))
        p, q, loss = p + at_nodes @ p_end, q + at_nodes @ q_end, loss + casadi.sum1(p_end)
    return p, q, loss
