"""Notices on what a study's controls cannot do, each with a remedy."""

from collections.abc import Collection, Sequence

import numpy as np

from jaxorpd.grid.case import Case, FixedOutput, some
from jaxorpd.grid.dispatch import GridControl, ShuntControl, TapControl
from jaxorpd.grid.network import PQ, ElementId
from jaxorpd.problem.controls import Control
from jaxorpd.problem.point import Violation
from jaxorpd.support.errors import notify


def notify_of_broken_q_limits(broken: Sequence[Violation], clipped: bool) -> None:
    if broken:
        remedy = "" if clipped else ", or hold it at the limit with --enforce-q-limits"
        notify(
            f"the fixed Q of {some(_source(each.where) for each in broken)} is beyond its limit, "
            f"so no setting is feasible. Correct it in the network{remedy}"
        )


def notify_of_unused_sources(
    case: Case, outputs: Sequence[FixedOutput], controls: Sequence[GridControl]
) -> None:
    """Those that have a range of Q, unless a shunt at the bus already stands in for them."""
    shunted = {each.node for each in controls if isinstance(each, ShuntControl)}
    unused = [
        each
        for each in outputs
        if each.what == "qg"
        and 0 < each.upper - each.lower < np.inf
        and each.lower <= each.value <= each.upper
        and each.node not in shunted
    ]
    if not unused:
        return
    first = unused[0]
    shunt = _shunt_name(case, case.network.buses.first_by_node()[first.node])
    entry = f"min = {first.lower - first.value:.4g}, max = {first.upper - first.value:.4g}"
    holding = "give its bus type 2" if isinstance(first.where, int) else "make it a gen"
    notify(
        f"the Q of {some(_source(each.where) for each in unused)} has a range, but is no control. "
        f'To see what it could do, add a shunt under [controls], as in "{shunt}" = {{ {entry} }}, '
        f"or {holding}, so that it holds a voltage"
    )


def notify_if_nothing_moves(case: Case, controls: Sequence[GridControl]) -> None:
    if any(_moves(each.control) for each in controls):
        return
    network = case.network
    needs = {
        bus: float(network.nodes.load[node].imag) * network.base_mva
        for node, bus in network.buses.first_by_node().items()
        if node >= 0 and network.nodes.kind[node] == PQ
    }
    example = ""
    if needs:
        bus = max(needs, key=needs.__getitem__)
        size = float(f"{abs(needs[bus]) or 1:.2g}")
        example = f', or add a shunt, as in "{_shunt_name(case, bus)}" = {{ max = {size:g} }}'
    notify(
        f"no control can move, so there is nothing to optimise: the range of "
        f"{some(each.control.name for each in controls)} is one value. "
        f"Under [controls] in a study file, give a wider min and max{example}"
    )


def notify_of_parallel_taps(
    case: Case, controls: Sequence[GridControl], named: Collection[str]
) -> None:
    """A study that names each of them has chosen so."""
    by_ends: dict[frozenset[int], list[str]] = {}
    for each in controls:
        if isinstance(each, TapControl) and _moves(each.control):
            ends = _buses_joined(case, each.branch)
            by_ends.setdefault(ends, []).append(each.control.name)
    groups = [names for names in by_ends.values() if names[1:] and not set(names) <= set(named)]
    if groups:
        notify(
            "the taps of parallel transformers move separately, so Mvar may circulate between "
            f"them: {some((' with '.join(names) for names in groups), 4)}. To keep them alike, "
            "give each one the same value as its min and max under [controls]"
        )


def _buses_joined(case: Case, branch: int) -> frozenset[int]:
    """The nodes of a transformer's terminals: three, if the branch is a winding to a star point."""
    ends, buses = case.network.branches.nodes, case.network.buses.node
    stars = ends[branch][~np.isin(ends[branch], buses)]
    if not len(stars):
        return frozenset(ends[branch].tolist())
    return frozenset(np.setdiff1d(ends[(ends == stars[0]).any(axis=1)], stars).tolist())


def _moves(control: Control) -> bool:
    return control.lower < control.upper


def _source(where: ElementId) -> str:
    return f"the generator at bus {where}" if isinstance(where, int) else where


def _shunt_name(case: Case, bus: ElementId) -> str:
    return f"qc:{bus}" if f"qc:{bus}" in case.offers else f"qc:bus.{bus}"
