"""Checks the outages of branches and generators, and makes the N-1 conditions of `outages`."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from jaxorpd.conditions.entries import Entry
from jaxorpd.grid.case import Case, few_of
from jaxorpd.grid.conditions.elements import Elements
from jaxorpd.grid.network import SLACK, Network
from jaxorpd.grid.setup.study_file import GridCondition, Outages
from jaxorpd.support.errors import InputError
from jaxorpd.support.settings_file import SettingsFile

_ALL = "all"


class Outage(NamedTuple):
    branches: tuple[int, ...] = ()
    injections: frozenset[int] = frozenset()


class Added(NamedTuple):
    entries: list[Entry[GridCondition]]
    splitting: list[str]  # The branches that "all" omits, because their outage splits the network.


def single_outages(asked: Outages, case: Case, elements: Elements, file: SettingsFile) -> Added:
    """One condition for each distinct outage that is asked for and not excepted."""

    def locate(key: Sequence[str], message: str) -> InputError:
        return file.error(["outages", *key], message)

    def identity(key: str, name: str) -> tuple[tuple[int, ...], ...]:
        try:
            return tuple(map(tuple, elements.taken_out(name)))
        except ValueError as error:
            raise locate([key], str(error)) from None

    names, splitting = list[str](), list[str]()
    for name in asked.out:
        if name.strip().lower() == _ALL:
            meshed, splitting = _branches_by_islanding(case)
            names += meshed
        else:
            names.append(name)
    skipped = {identity("except", name) for name in asked.skipped}
    distinct = {identity("out", name): name for name in names}
    shared = asked.model_dump(exclude={"out", "skipped"}, exclude_unset=True)
    shared["weight"] = asked.weight
    entries = [
        Entry(f"{name.strip()} out", GridCondition(**shared, out=(name,)), {}, locate)
        for key, name in distinct.items()
        if key not in skipped
    ]
    return Added(entries, splitting)


def outage_of(entry: Entry[GridCondition], network: Network, elements: Elements) -> Outage:
    branches, injections = list[int](), list[int]()
    for name in entry.keys.out:
        try:
            named, generators = elements.taken_out(name)
        except ValueError as error:
            raise entry.error(["out"], str(error)) from None
        live = [branch for branch in named if network.branches.nodes[branch, 0] >= 0]
        if named and not live:
            raise entry.error(["out"], f"{name} is out of service already")
        units = (elements.injections[k] for k in generators)
        if any(u.generator >= 0 and network.nodes.kind[u.node] == SLACK for u in units):
            raise entry.error(["out"], f"{name} is at the slack, which no power flow can lose")
        branches += live
        injections += generators
    if branches:
        branches = _without_islands(entry, network, sorted(set(branches)))
    return Outage(tuple(branches), frozenset(injections))


def _branches_by_islanding(case: Case) -> tuple[list[str], list[str]]:
    """The names of the branches in a loop, and of the bridges. Open-ended ones are in neither."""
    import networkx

    ends, buses = case.network.branches.nodes, set(case.network.buses.node.tolist())
    live = case.network.branches.live.tolist()
    graph = networkx.MultiGraph(ends[live].tolist())
    bridges = set(map(frozenset, networkx.bridges(graph)))
    meshed, splitting = list[str](), list[str]()
    for branch, nodes in zip(live, ends[live].tolist(), strict=True):
        if all(node in buses or graph.degree(node) > 1 for node in nodes):
            group = splitting if frozenset(nodes) in bridges else meshed
            group.append(case.branch_names[branch])
    return meshed, splitting


def _without_islands(entry: Entry[GridCondition], network: Network, out: list[int]) -> list[int]:
    """The branches to open, or an error if the outage cuts off a bus.

    An internal node, such as a star point, keeps one branch that carries no current, so that it
    still has a voltage.
    """
    nodes, branches = network.nodes, network.branches
    live = np.setdiff1d(branches.live, out)
    links = coo_array((np.ones(len(live)), branches.nodes[live].T), (len(nodes.kind),) * 2)
    island = connected_components(links, directed=False)[1]
    is_cut = ~np.isin(island, island[nodes.kind == SLACK])
    at = network.buses.node
    if buses := [network.buses.ids[k] for k in np.flatnonzero((at >= 0) & is_cut[at])]:
        mw = network.base_mva * nodes.load[is_cut].real.clip(0).sum()
        load = f", with {mw:.6g} MW of load" if mw else ""
        problem = f"the outage of {few_of(entry.keys.out)} cuts off bus {few_of(buses)}{load}"
        raise entry.error(["out"], problem)
    for node in np.flatnonzero(is_cut):
        y = branches.admittance[out]
        has_no_shunt = np.abs(np.linalg.det(y)) < 1e-9 * np.abs(y).max(axis=(1, 2)) ** 2
        if not (can_stay := has_no_shunt & (branches.nodes[out] == node).any(axis=1)).any():
            raise entry.error(["out"], f"one of {few_of(entry.keys.out)} is open at an end already")
        del out[int(can_stay.argmax())]
    return out
