"""From a study's `[dg]`, `[capacitors]` and `switches` to the controls that site and switch."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxorpd.grid.case import Case, few_of
from jaxorpd.grid.dispatch.device import Device
from jaxorpd.grid.dispatch.siting import CAPACITOR, DG, Fleet, SitingAndSwitching, Switching
from jaxorpd.grid.kinds.controls import TapControl
from jaxorpd.grid.network import PQ, SLACK
from jaxorpd.grid.setup.study_file import CapacitorSettings, DgSettings, StudyFile
from jaxorpd.problem.controls import Control, Unit, loop_controls
from jaxorpd.problem.radial import MOST_SWITCHES, FixedLoop, Radial, Switch
from jaxorpd.support.errors import notify, unknown_name
from jaxorpd.support.settings_file import SettingsFile

_ROUNDING = 1 + 1e-9


def siting_of(
    case: Case, devices: Sequence[Device], study: StudyFile, file: SettingsFile
) -> SitingAndSwitching:
    """The new generators, the new capacitors and the switches, with controls in that order."""
    controls, fleets = list[Control](), []
    for key, settings in (("dg", study.dg), ("capacitors", study.capacitors)):
        if settings and settings.count:
            fleet, own = _fleet(case, settings, len(devices) + len(controls), file, key)
            fleets.append(fleet)
            controls += own
    switching = _switching(case, devices, file) if study.switches else None
    if switching:
        controls += loop_controls(switching.radial)
    if not devices and not controls:
        raise file.error(["controls"], "the study has no controls")
    return SitingAndSwitching(tuple(controls), tuple(fleets), switching)


def _fleet(
    case: Case, settings: DgSettings | CapacitorSettings, first: int, file: SettingsFile, key: str
) -> tuple[Fleet, list[Control]]:
    """New units and their controls, of which the first has the place ``first`` in a candidate."""
    sites = _sites(case, settings.buses, file, key)
    load = case.network.base_mva * case.network.nodes.load
    if isinstance(settings, DgSettings):
        fleet = Fleet(DG, np.array(list(sites.values())), (), 0.0, settings.max_total_mw or np.inf)
        least, most = settings.min_mw, settings.max_mw or settings.max_total_mw or _total(load.real)
        unit, step, factors = "MW", 0.0, settings.power_factor
    else:
        fleet = Fleet(CAPACITOR, np.array(list(sites.values())), ())
        least, most = 0.0, settings.max_mvar or _total(load.imag)
        unit, step, factors = "Mvar", settings.step, (1.0,)
    if not most or least > most or step > most * _ROUNDING:
        raise file.error([key], f"give a max_{unit.lower()} above {max(least, step):g}")

    count = settings.count
    # Few searches can leave a unit out, so there are only as many as the total has room for.
    if least * count > fleet.most_total * _ROUNDING:
        count = int(fleet.most_total * _ROUNDING / least)
        if not count:
            raise file.error([key], f"give a max_total_mw of at least the min_mw of {least:g}")
        notify(f"max_total_mw has room for {count} of the {settings.count} generators at min_mw")
    lowest, highest = min(map(abs, factors)), max(map(abs, factors))
    controls, units = list[Control](), []
    for name in (f"{fleet.kind}{k}" for k in range(1, count + 1)):
        size = first + len(controls)
        controls.append(Control(f"{name}:{unit.lower()}", least, most, 0.0, step, unit))
        controls.append(Control.categorical(f"{name}:bus", list(sites)))
        if lowest < highest:
            controls.append(Control(f"{name}:pf", lowest, highest, highest))
        units.append(Unit(size, size + 1, (size + 2,) if lowest < highest else ()))
    q_per_p = math.copysign(math.tan(math.acos(lowest)), min(factors))
    return replace(fleet, units=tuple(units), q_per_p=q_per_p), controls


def _total(load: np.ndarray) -> float:
    return float(f"{np.maximum(load, 0).sum():.6g}")


def _sites(case: Case, buses: Sequence[str] | None, file: SettingsFile, key: str) -> dict[str, int]:
    """Nodes by the name of their bus. A bus that holds its voltage is no site."""
    network = case.network
    node_of = dict(zip(map(str, network.buses.ids), network.buses.node.tolist(), strict=True))
    if buses is None:
        first = {str(bus) for bus in network.buses.first_by_node().values()}
        is_load = np.append(network.nodes.kind == PQ, False)
        buses = [bus for bus, node in node_of.items() if bus in first and is_load[node]]
    if not buses:
        raise file.error([key], "there is no load bus to put a unit at")
    for bus in buses:
        if bus not in node_of:
            raise file.error([key, "buses"], unknown_name("bus", bus, node_of))
        if node_of[bus] < 0 or network.nodes.kind[node_of[bus]] != PQ:
            why = "is not energised" if node_of[bus] < 0 else "holds its voltage, so it is no site"
            raise file.error([key, "buses"], f"bus {bus} {why}")
    return {bus: node_of[bus] for bus in buses}


def _switching(case: Case, devices: Sequence[Device], file: SettingsFile) -> Switching:
    network, ends = case.network, case.network.branches.nodes
    offered = {each.name: each for each in case.switches if ends[each.branch, 0] >= 0}
    if len(offered) > MOST_SWITCHES:
        raise file.error(["switches"], f"{len(offered):,} are over the limit of {MOST_SWITCHES:,}")
    switched = [each.branch for each in offered.values()]
    fixed = np.setdiff1d(network.branches.live, switched)
    switches = [
        Switch(each.name, tuple(ends[each.branch].tolist()), each.is_open, each.aliases)
        for each in offered.values()
    ]
    slacks = np.flatnonzero(network.nodes.kind == SLACK).tolist()
    try:
        radial = Radial.of(len(network.nodes.kind), slacks, ends[fixed], switches)
    except FixedLoop as loop:
        branch = case.branch_names[fixed[loop.args[0]]]
        problem = f"they allow no radial state: branch {branch} is on a loop that none can open"
        raise file.error(["switches"], problem) from None
    if not radial.count:
        problem = "none lies on a loop, so opening any would cut buses off. List the tie lines too"
        raise file.error(["switches"], problem)
    if radial.count == len(radial.switches):
        notify(
            f"the switches allow one radial state only, with {few_of(radial.names)} open. "
            "To give the search a choice, list other branches of their loops under switches"
        )

    chosen = [offered[name] for name in radial.names]
    taps = (tap for each in devices if isinstance(each, TapControl) for tap in each.members)
    on_loops = {each.branch for each in chosen}
    if tap := next((tap for tap in taps if tap.branch in on_loops), None):
        raise file.error(
            ["switches"], f"a branch cannot be switched while {tap.control.name} moves"
        )
    stay_open = radial.named(np.array(radial.given, float))
    if needed := [name for name, each in offered.items() if each.is_open and name not in stay_open]:
        notify(
            f"the network as given is taken with {few_of(needed)} closed, so that every bus is fed"
        )
    when_open = np.array([each.when_open for each in chosen])
    return Switching(radial, np.array([each.branch for each in chosen]), when_open)
