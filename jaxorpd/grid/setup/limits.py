"""Lays a study's limits over those of its network."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from jaxorpd.grid.case import Case
from jaxorpd.grid.dispatch.device import Device
from jaxorpd.grid.kinds.controls import VoltageControl
from jaxorpd.grid.network import PQ, USUAL_BAND, Branches, Generators, Network, Nodes
from jaxorpd.grid.setup.study_file import NetworkLimits
from jaxorpd.support.errors import InputError, unknown_name
from jaxorpd.support.text import plain_punctuation

Locate = Callable[[Sequence[str], str], InputError]  # makes the error about a key of the file


def with_study_limits(case: Case, limits: NetworkLimits, error: Locate) -> Network:
    """The case's network with the study's limits. Voltage limits that nobody gave are NaN."""
    network = case.network
    node_of = dict(zip(map(str, network.buses.ids), network.buses.node.tolist(), strict=True))
    for bus in limits.bus:
        if bus not in node_of:
            raise error(["limits", "bus", bus], str(unknown_name("bus", bus, node_of)))
        if node_of[bus] < 0:
            raise error(["limits", "bus", bus], f"bus {bus} is not energised")
    return replace(
        network,
        nodes=_nodes(network, limits, node_of, error),
        generators=_generators(network, limits, node_of, error),
        branches=_branches(case, limits, error),
    )


def with_every_voltage_limit(network: Network, devices: Sequence[Device]) -> Network:
    """A controlled bus takes its control's range, and one without limits the usual band."""
    nodes = network.nodes
    held = np.where(nodes.kind == PQ, np.nan, np.abs(nodes.start))
    lowest = np.fmin(np.fmin(USUAL_BAND[0], held), nodes.vm_max)
    highest = np.fmax(np.fmax(USUAL_BAND[1], held), nodes.vm_min)
    vm_min = np.where(np.isnan(nodes.vm_min), lowest, nodes.vm_min)
    vm_max = np.where(np.isnan(nodes.vm_max), highest, nodes.vm_max)
    for each in devices:
        if isinstance(each, VoltageControl):
            vm_min[each.node], vm_max[each.node] = each.control.lower, each.control.upper
    return replace(network, nodes=replace(nodes, vm_min=vm_min, vm_max=vm_max))


def _nodes(
    network: Network, limits: NetworkLimits, node_of: dict[str, int], error: Locate
) -> Nodes:
    bounds = {name: getattr(network.nodes, name).copy() for name in ("vm_min", "vm_max")}
    for name, values in bounds.items():
        if getattr(limits, name) is not None:
            values[network.buses.node[network.buses.node >= 0]] = getattr(limits, name)
        for bus, own in limits.bus.items():
            if getattr(own, name) is not None:
                values[node_of[bus]] = getattr(own, name)
    crossed = bounds["vm_min"] > bounds["vm_max"]
    for bus, node in node_of.items() if crossed.any() else ():
        if node >= 0 and crossed[node]:
            raise error(
                ["limits", "bus", bus] if bus in limits.bus else ["limits"],
                f"bus {bus} would have vm_min {bounds['vm_min'][node]:g} "
                f"above vm_max {bounds['vm_max'][node]:g}",
            )
    return replace(network.nodes, **bounds)


def _generators(
    network: Network, limits: NetworkLimits, node_of: dict[str, int], error: Locate
) -> Generators:
    generators = network.generators
    names = ("q_min", "q_max", "p_min", "p_max")
    bounds = {name: getattr(generators, name).copy() for name in names}
    if not limits.generator_q:
        bounds["q_min"][:], bounds["q_max"][:] = -np.inf, np.inf
    for bus, own in limits.bus.items():
        here, key = generators.node == node_of[bus], ["limits", "bus", bus]
        for name, total in own.model_dump(include=set(names), exclude_none=True).items():
            if not here.any() or network.nodes.kind[node_of[bus]] == PQ:
                raise error([*key, name], f"no generator holds the voltage of bus {bus}")
            # Each unit gets an equal part of the margin, so that it is within if the total is.
            output = generators.power.real[here] * name.startswith("p")
            bounds[name][here] = output + (total / network.base_mva - output.sum()) / here.sum()
        for low, high in (names[:2], names[2:]):
            is_set = {low, high} & own.model_fields_set
            if is_set and bounds[low][here].sum() > bounds[high][here].sum():
                raise error(key, f"bus {bus} would have {low} above {high}")
    return replace(generators, **bounds)


def _branches(case: Case, limits: NetworkLimits, error: Locate) -> Branches:
    branches = case.network.branches
    rating, by_current = branches.rating.copy(), branches.rated_by_current.copy()
    row_of = {name: row for row, name in enumerate(case.branch_names)}
    for key, mva in limits.branch_mva.items():
        row = row_of.get(plain_punctuation(key).lower())
        if row is None:
            problem = unknown_name("branch", key, row_of)
            raise error(["limits", "branch_mva", key], str(problem))
        rating[row], by_current[row] = (mva or np.inf) / case.network.base_mva, False
    return replace(branches, rating=rating, rated_by_current=by_current)
