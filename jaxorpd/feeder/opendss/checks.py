"""Checks for faults that OpenDSS passes silently: no supply, wrong bases and misrated loads."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxorpd.feeder.circuit import Bases, Circuit, LoadBranch, LoadVolts, NodeVolts, Script, Wiring
from jaxorpd.feeder.opendss.engine import Engine
from jaxorpd.feeder.wiring.levels import ROOT_3, Section, are_rated_for, corrected_bases, fits
from jaxorpd.feeder.wiring.no_load import NoLoadFlow
from jaxorpd.support.errors import InputError, notify
from jaxorpd.support.text import listed

_MOST_LEVELS = 3  # the most voltage levels that a notice names
_MISRATED = 1.4  # a ratio above any normal deviation, and below the root of 3
_STATES_BASES = re.compile(r"Set .*\bvoltagebases=|Setkvbase ", re.IGNORECASE)


def check_supply(dss: Engine, path: Path, wiring: Wiring, script: Script) -> None:
    if not any(wiring.source_currents[each.nodes[0]].any() for each in wiring.sources):
        raise InputError(f"{path}: every voltage is 0 in OpenDSS. {_why_dead(dss)}")
    fed = {source.buses[0] for source in wiring.sources}
    joined = (each.buses for each in (wiring.elements | wiring.switches).values() if each.is_series)
    if len(wiring.bus_nodes) > len(fed) and fed.isdisjoint(bus for ends in joined for bus in ends):
        names = ", ".join(repr(script.bus_names.get(bus, bus)) for bus in sorted(fed))
        raise InputError(
            f"{path}: every voltage beyond the source is 0, as no line or transformer starts at "
            f"its bus, {names}. Name the feeder's first bus as bus1 of the circuit."
        )


def _why_dead(dss: Engine) -> str:
    solved_at = dss.Solution.Frequency()
    for name in dss.each_enabled("vsource"):
        if (hertz := dss.number("frequency")) != solved_at:
            return (
                f"The frequency of {name} is {hertz:g} Hz, but the circuit is solved at "
                f"{solved_at:g} Hz. Put `Set DefaultBaseFrequency={hertz:g}` before `New Circuit`."
            )
    return "The source may be disabled or open, or have a basekv or pu of 0."


def checked_bases(
    path: Path,
    wiring: Wiring,
    script: Script,
    sections: list[Section],
    bases: Bases,
    loads: Sequence[LoadBranch],
    given_volts: NodeVolts,
) -> tuple[NodeVolts, tuple[str, ...]]:
    """Each node's base in volts, and the commands that give OpenDSS those that were corrected."""
    given = {bus: bases.get(bus, 0.0) for bus in wiring.bus_nodes}
    load_volts: dict[str, list[float]] = {}
    for load in loads:
        load_volts.setdefault(wiring.bus_of(max(load.nodes)), []).append(load.volts)
    stated = any(map(_STATES_BASES.match, script.commands))
    corrected = corrected_bases(sections, given, load_volts, stated)
    volts = given | corrected
    highest = max(volts.values())  # for a dead bus, whose base matters to nothing
    base_volts = np.array([volts[wiring.bus_of(k)] or highest for k in range(len(wiring.nodes))])
    corrected = {bus: value for bus, value in corrected.items() if bus in bases}
    if not all(given[bus] for bus in corrected):
        notify(f"{path}: buses without a base voltage take it from the source and transformers")
    # OpenDSS gives a dead bus the first base in its list, which is no fault of the file.
    at_bus = wiring.bus_nodes
    live = {bus: v for bus, v in corrected.items() if given_volts[at_bus[bus]].max() > 0.1 * v}
    if wrong := {bus: v for bus, v in live.items() if given[bus]}:
        whose = "its voltage bases" if stated else "it lists no voltage bases, and OpenDSS's own"
        notify(
            f"{path}: {whose} contradict the source and transformers, whose ratings "
            f"are used instead: {_changes(script, given, wrong)}. Check `Set voltagebases`, "
            f"which takes kV between phases.{_hint_from_loads(load_volts, given, wrong)}"
        )
    commands = [f"SetkVBase bus={bus} kvln={value / 1e3!r}" for bus, value in corrected.items()]
    return base_volts, ("MakeBusList", *commands) if commands else ()


def notify_of_misrated(
    path: Path, circuit: Circuit, no_load: NoLoadFlow, loads: Sequence[LoadBranch]
) -> None:
    """Warn of loads so far from their rated voltage that OpenDSS makes them impedances."""
    wrong = {}
    for load in loads:
        first, second = sorted(load.nodes, key=lambda node: not no_load.live[node])
        bus = circuit.bus_of(first)
        is_fixed = no_load.live[second] or bus not in circuit.service.delta_volts
        volts = abs(no_load.voltages[first] - no_load.voltages[second])
        if no_load.live[first] and is_fixed and not fits(volts, load.volts, _MISRATED):
            wrong[bus] = f"is rated for {load.volts:.5g} V and connected across {volts:.0f} V"
    if wrong:
        bus = next(iter(wrong))
        others = f", and {len(wrong)} buses in all have one like it" if len(wrong) > 1 else ""
        notify(
            f"{path}: a load at bus {circuit.bus_name(bus)} {wrong[bus]}{others}. Such a load may "
            "not draw its kW, here as in OpenDSS. Its kv is between phases, unless it has one "
            "phase: then it is the voltage across it"
        )


def _changes(script: Script, given: Bases, corrected: Bases) -> str:
    groups: dict[str, list[str]] = {}
    for bus, volts in corrected.items():
        change = f"{ROOT_3 * volts / 1e3:.4g} kV for {ROOT_3 * given[bus] / 1e3:.4g}"
        groups.setdefault(change, []).append(script.bus_names.get(bus, bus))
    shown = [f"{change} at bus {listed(buses, 1)}" for change, buses in groups.items()]
    return "; ".join(shown[:_MOST_LEVELS]) + ("; and others" if len(shown) > _MOST_LEVELS else "")


def _hint_from_loads(load_volts: LoadVolts, given: Bases, corrected: Bases) -> str:
    """A hint that the source may be what is wrong, if loads are rated for the base as given."""
    for bus in corrected.keys() & load_volts.keys():
        loads = np.array(load_volts[bus])
        if are_rated_for(loads, given[bus]) and not are_rated_for(loads, corrected[bus]):
            return " Some loads are rated for the base as given, so check their kv and basekv."
    return ""
