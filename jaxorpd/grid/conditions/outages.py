"""Which branches and generators can be out, and the conditions that `outages` adds."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from jaxorpd.conditions.entries import Entry
from jaxorpd.grid.case import Case, some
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
    splitting: list[str]  # the branches that "all" leaves out


def single_outages(asked: Outages, case: Case, elements: Elements, file: SettingsFile) -> Added:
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
            harmless, splitting = _every_branch(case)
        names += harmless if name.strip().lower() == _ALL else [name]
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
            own, generators = elements.taken_out(name)
        except ValueError as error:
            raise entry.error(["out"], str(error)) from None
        live = [branch for branch in own if network.branches.nodes[branch, 0] >= 0]
        if own and not live:
            raise entry.error(["out"], f"{name} is out of service already")
        units = (elements.injections[k] for k in generators)
        if any(u.generator >= 0 and network.nodes.kind[u.node] == SLACK for u in units):
            raise entry.error(["out"], f"{name} is at the slack, which no power flow can lose")
        branches += live
        injections += generators
    if branches:
        branches = _without_islands(entry, network, sorted(set(branches)))
    return Outage(tuple(branches), frozenset(injections))


def _every_branch(case: Case) -> tuple[list[str], list[str]]:
    """Those whose outage splits nothing, and the others. One that is open at an end is neither."""
    import networkx

    ends, buses = case.network.branches.nodes, set(case.network.buses.node.tolist())
    live = np.flatnonzero(ends[:, 0] >= 0).tolist()
    graph = networkx.MultiGraph(ends[live].tolist())
    bridges = set(map(frozenset, networkx.bridges(graph)))
    harmless, splitting = list[str](), list[str]()
    for branch, nodes in zip(live, ends[live].tolist(), strict=True):
        if all(node in buses or graph.degree(node) > 1 for node in nodes):
            (splitting if frozenset(nodes) in bridges else harmless).append(
                case.branch_names[branch]
            )
    return harmless, splitting


def _without_islands(entry: Entry[GridCondition], network: Network, out: list[int]) -> list[int]:
    """The branches to open. An inner node keeps one that carries nothing, to have a voltage."""
    nodes, branches = network.nodes, network.branches
    live = np.setdiff1d(np.flatnonzero(branches.nodes[:, 0] >= 0), out)
    links = coo_array((np.ones(len(live)), branches.nodes[live].T), (len(nodes.kind),) * 2)
    island = connected_components(links, directed=False)[1]
    is_cut = ~np.isin(island, island[nodes.kind == SLACK])
    at = network.buses.node
    if buses := [network.buses.ids[k] for k in np.flatnonzero((at >= 0) & is_cut[at])]:
        mw = network.base_mva * nodes.load[is_cut].real.clip(0).sum()
        load = f", with {mw:.6g} MW of load" if mw else ""
        raise entry.error(
            ["out"], f"the outage of {some(entry.keys.out)} cuts off bus {some(buses)}{load}"
        )
    for node in np.flatnonzero(is_cut):
        y = branches.admittance[out]
        idle = np.abs(np.linalg.det(y)) < 1e-9 * np.abs(y).max(axis=(1, 2)) ** 2
        if not (spare := idle & (branches.nodes[out] == node).any(axis=1)).any():
            raise entry.error(["out"], f"one of {some(entry.keys.out)} is open at an end already")
        del out[int(spare.argmax())]
    return out
