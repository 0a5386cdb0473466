"""Notices on what a study's controls cannot do, each with a remedy."""

import math
from collections.abc import Collection, Sequence

import numpy as np

from jaxorpd.grid.case import RATING_MARGIN, Case, few_of
from jaxorpd.grid.dispatch.definition import Suggestion
from jaxorpd.grid.dispatch.device import Device
from jaxorpd.grid.kinds.controls import ShuntControl, SourceControl, TapControl
from jaxorpd.grid.network import PQ, PV, ElementId, FixedOutput
from jaxorpd.problem.controls import Control
from jaxorpd.problem.point import Violation
from jaxorpd.support.errors import notify
from jaxorpd.support.settings_file import quote
from jaxorpd.support.text import plural

_OWN_LIMITS, _BY_POWER_FACTOR = '"q:*" = {}', '"q:*" = { power_factor = 0.95 }'


def notify_of_broken_q_limits(broken: Sequence[Violation], clipped: bool) -> None:
    if broken:
        remedy = "" if clipped else ", or hold it at the limit with --enforce-q-limits"
        notify(
            f"the fixed Q of {few_of(_source(each.where) for each in broken)} is beyond its limit, "
            f"so no setting is feasible. Correct it in the network, or make it a control with "
            f"{_OWN_LIMITS} under [controls]{remedy}"
        )


def suggestions(case: Case, outputs: Sequence[FixedOutput], sites: bool) -> tuple[Suggestion, ...]:
    """The controls that a study could add. ``sites`` says that it sites or switches already."""
    found = []
    if idle := [each for each in outputs if each.is_source]:
        limited = all(np.isfinite(each.upper - each.lower) for each in idle)
        what = f"the Q of {len(idle)} {plural('source', len(idle))}"
        found.append(Suggestion(what, _OWN_LIMITS if limited else _BY_POWER_FACTOR))
    is_feeder = case.network.is_radial and not (case.network.nodes.kind == PV).any()
    if is_feeder and not sites:
        if case.has_ties:
            found.append(Suggestion("switching", 'switches = "all"'))
        found.append(Suggestion("new generators", "[dg]"))
        found.append(Suggestion("new capacitors", "[capacitors]"))
    return tuple(found)


def notify_of_unchecked_ratings(
    outputs: Sequence[FixedOutput], devices: Sequence[Device]
) -> tuple[str, ...]:
    """Tell of sources whose range of Q passes their apparent power, and return a line on them."""
    reach = {d.control.name: max(-d.control.lower, d.control.upper) for d in devices}
    beyond = [
        each.where
        for each in outputs
        if (name := SourceControl.name_for(each)) in reach
        and math.hypot(each.active, reach[name]) > each.rating * RATING_MARGIN
    ]
    if not beyond:
        return ()
    notify(
        f"{few_of(beyond)}: the range of Q reaches beyond sn_mva, which is no limit, as in "
        "pandapower. To keep within it, give a narrower min and max under [controls]"
    )
    return (f"sn_mva of {few_of(beyond, 3)} under control",)


def notify_of_unused_sources(outputs: Sequence[FixedOutput], devices: Sequence[Device]) -> None:
    """Tell of sources with a range of Q, unless the study moves some, or a shunt at their bus."""
    if any(isinstance(each, SourceControl) for each in devices):
        return
    shunted = {each.node for each in devices if isinstance(each, ShuntControl)}
    unused = [
        each
        for each in outputs
        if each.is_source
        and 0 < each.upper - each.lower < np.inf
        and each.lower <= each.value <= each.upper
        and each.node not in shunted
    ]
    if unused:
        notify(
            f"the Q of {few_of(_source(each.where) for each in unused)} has a range, but is no "
            f"control. To dispatch it, put {_OWN_LIMITS} under [controls] in a study file"
        )


def notify_if_nothing_moves(case: Case, controls: Sequence[Control]) -> None:
    if any(_moves(each) for each in controls):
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
        f"{few_of(each.name for each in controls)} is one value. "
        f"Under [controls] in a study file, give a wider min and max{example}"
    )


def notify_of_parallel_taps(case: Case, devices: Sequence[Device], named: Collection[str]) -> None:
    """Tell of parallel transformers whose taps move apart, unless the study names each one."""
    by_ends: dict[frozenset[int], list[str]] = {}
    for each in devices:
        if isinstance(each, TapControl) and _moves(each.control):
            ends = _buses_joined(case, each.branch)
            by_ends.setdefault(ends, []).append(each.control.name)
    groups = [names for names in by_ends.values() if len(names) > 1 and set(names) - set(named)]
    if groups:
        notify(
            "the taps of parallel transformers move separately, so Mvar may circulate between "
            f"them: {few_of((' with '.join(names) for names in groups), 4)}. To keep them alike, "
            f"put {quote(groups[0][0])} = {{ with = [{', '.join(map(quote, groups[0][1:]))}] }} "
            "under [controls] in a study file"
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
