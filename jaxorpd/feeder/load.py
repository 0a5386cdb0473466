"""Loads a feeder study from a study file or an OpenDSS master file."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxorpd.conditions.entries import entries_of
from jaxorpd.feeder.backend import Backend
from jaxorpd.feeder.circuit import Circuit, Script
from jaxorpd.feeder.conditions import refuse_element, with_conditions
from jaxorpd.feeder.kinds import OBJECTIVES, UNITS, UnitKind
from jaxorpd.feeder.model.round_off import stiffest
from jaxorpd.feeder.model.solver import Solver
from jaxorpd.feeder.opendss.base_cases import find_configurations
from jaxorpd.feeder.opendss.read import read_circuit
from jaxorpd.feeder.opendss.script import read_script
from jaxorpd.feeder.planning.encoding import line_name
from jaxorpd.feeder.planning.limits import TOLERANCE, FlowLimits
from jaxorpd.feeder.planning.plans import Planning
from jaxorpd.feeder.planning.sites import Sites
from jaxorpd.feeder.planning.states import switch_states
from jaxorpd.feeder.planning.topology import Supply
from jaxorpd.feeder.planning.weather import Weather, desert_weather, recorded_weather
from jaxorpd.feeder.settings import ALL_LINES, FORMAT_VERSION, MARKED, SCENARIOS, FeederFile
from jaxorpd.feeder.study import FeederStudy
from jaxorpd.feeder.template import template
from jaxorpd.problem.condition_results import in_conditions
from jaxorpd.support.errors import InputError, notify, unknown_name
from jaxorpd.support.settings_file import SettingsFile
from jaxorpd.support.study_paths import named_network

_SMALL_FEEDER_KW = 350  # the default sizes shrink tenfold below this, below 35 and below 3.5
_MOST_NAMED = 5
_FAR_OUT = (0.9, 1.1)  # pu; a band that is widened beyond this also gets a notice


def load_feeder(path: Path, settings: Mapping[str, Any]) -> FeederStudy:
    planning = load_planning(Path(path), settings)
    limits = FlowLimits.of(planning)
    _remark_on_limits(planning, limits)
    solver = _checked_solver(planning, limits) if planning.settings.backend == "jax" else None
    return FeederStudy(Path(path).stem, Backend(planning, limits, solver))


def study_template(network_path: Path, out_path: Path) -> str:
    return template(load_planning(Path(network_path), {}), Path(network_path), Path(out_path))


def load_planning(path: Path, overrides: Mapping[str, Any]) -> Planning:
    is_study = path.suffix.lower() == ".toml"
    file = (SettingsFile.read(path) if is_study else SettingsFile()).with_overrides(overrides)
    settings = _validated(file)
    if settings.network and not is_study:
        raise file.error(["network"], "only a study file can name another network")
    network = named_network(file) if is_study else path
    weather = _weather(file, settings)
    entries = entries_of(settings.conditions, file, refuse_element)
    script = read_script(network)
    listed = _listed_switches(file, settings, script)
    circuit = read_circuit(network, script, listed)
    varied = (*SCENARIOS[settings.scenario or len(SCENARIOS)], "capacitors")
    movable, any_number = listed if "switches" in varied else [], settings.switches is not None
    try:
        supply, valid, zone_graph = switch_states(circuit, movable, any_number)
        configurations, given = find_configurations(supply, valid)
    except InputError as error:
        raise InputError(f"{network}: {error}") from None
    _remark_on_base_case(circuit, configurations[given].locked)
    sites = Sites(circuit, configurations, given, zone_graph)
    units = {kind.key: _units(file, settings, kind, sites, kind.key in varied) for kind in UNITS}
    counts = {key: table.count for key, table in units.items()}
    _check_scenario(file, settings, counts | {"switches": len(supply.switches)})
    by_bus = [sites.upqc[bus] for bus in units["upqc"].buses]
    lines = {line: k for k, line in enumerate(dict.fromkeys(x for each in by_bus for x in each))}
    line_of = np.array([[lines[line] for line in each] for each in by_bus], np.int32)
    locks = np.array([each.locked for each in configurations], bool)
    if zone_graph:
        locks = zone_graph.locks(locks[0], acting=not settings.frozen_controls)
    planning = Planning(
        circuit=circuit,
        settings=settings.model_copy(update=units | {"switches": supply.switches}),
        configurations=configurations,
        given=given,
        zone_graph=zone_graph,
        pv_sites=tuple(sites.shunts[bus] for bus in units["pv"].buses),
        capacitor_sites=tuple(sites.shunts[bus] for bus in units["capacitors"].buses),
        upqc_lines=tuple(lines),
        upqc_line_of=line_of.T if by_bus else np.zeros((len(locks), 1), np.int32),
        locks=locks,
        weather=weather if counts["pv"] else Weather(*(series[:1] for series in weather)),
    )
    return with_conditions(planning, entries, file) if entries else planning


def _validated(file: SettingsFile) -> FeederFile:
    settings = file.validate(FeederFile, FORMAT_VERSION)
    for name in settings.objectives:
        if name not in OBJECTIVES:
            raise file.error(["objectives"], unknown_name("objective", name, OBJECTIVES))
    lower, upper = settings.limits.stated_band
    if lower >= upper:
        key = "vm_max" if settings.limits.vm_min is None else "vm_min"
        raise file.error(["limits", key], f"the band from {lower:g} to {upper:g} pu is empty")
    return settings


def _weather(file: SettingsFile, settings: FeederFile) -> Weather:
    count, source = settings.weather_samples, settings.weather
    if not source.file:
        return desert_weather(count, source.seed).nominal_first()
    path = file.named_file(["weather", "file"], source.file)
    return recorded_weather(path, count, source.seed).nominal_first()


def _listed_switches(file: SettingsFile, settings: FeederFile, script: Script) -> list[str] | None:
    """The lines that the study names as switches, or None for those that the network marks."""
    if settings.switches is None:
        return None
    lines = {key: name for key, name in script.element_names.items() if key.startswith("line.")}
    if settings.switches == (ALL_LINES,) and line_name(ALL_LINES) not in lines:
        return list(lines)
    if settings.switches == (MARKED,) and line_name(MARKED) not in lines:
        return None
    for written in settings.switches:
        if line_name(written) not in lines:
            raise file.error(["switches"], unknown_name("switch", written, lines.values()))
    return list(dict.fromkeys(map(line_name, settings.switches)))


def _remark_on_base_case(circuit: Circuit, locked: Sequence[bool]) -> None:
    if names := [each.name for each, lock in zip(circuit.regulators, locked, strict=True) if lock]:
        notify(f"fed backwards as given, and so locked at neutral: {_some(names)}")
    live = Supply(circuit, ()).live([()])[0]
    if dead := [n for n in circuit.load_nodes if circuit.is_phase[n] and not live[n]]:
        names = [circuit.node_name(node) for node in dead]
        notify(f"the feeder as given does not supply the loads at {_some(names)}")


def _remark_on_limits(planning: Planning, flow_limits: FlowLimits) -> None:
    limits, (least, most) = planning.settings.limits, planning.circuit.usual_band
    if not limits.voltage:
        return
    lower, upper = limits.stated_band
    hint = "set limits.vm_min and limits.vm_max to enforce"
    if (limits.vm_min is None and least != lower) or (limits.vm_max is None and most != upper):
        notify(
            f"the file's normvminpu and normvmaxpu, {least:g}-{most:g} pu, are not the study's "
            f"limits, which are {lower:g}-{upper:g} pu; {hint} them"
        )
    settings, far = planning.settings, {}
    for k in planning.condition_numbers:
        band, stated = flow_limits.at(k).band, settings.limits_in(k).stated_band
        lowest, highest = min(stated[0], _FAR_OUT[0]), max(stated[1], _FAR_OUT[1])
        if band.lower.min() < lowest or band.upper.max() > highest:
            far[k] = band.given.min(), band.given.max()
    if far:
        names = [each.name for k, each in enumerate(settings.conditions, 1) if k in far]
        ends, where = np.array(list(far.values())), in_conditions(names)
        notify(
            f"the feeder as given has {ends.min():.3f} to {ends.max():.3f} pu{where}, and "
            f"its voltage limits are widened to allow that; {hint} {lower:g}-{upper:g} pu"
        )


def _units(
    file: SettingsFile, settings: FeederFile, kind: UnitKind, sites: Sites, varied: bool
) -> Any:
    """The table of one kind of unit, with its count, sizes and buses filled in."""
    units, circuit, (min_key, max_key) = settings.new_units(kind), sites.circuit, kind.size_keys
    possible: Mapping[str, object] = sites.upqc if kind.in_series else sites.shunts
    needs = "an earthed line, not a switch, to feed it" if kind.in_series else "a live phase"
    for bus in units.buses:
        if bus.lower() not in circuit.bus_nodes:
            known = map(circuit.bus_name, circuit.bus_nodes)
            raise file.error([kind.key, "buses"], unknown_name("bus", bus, known))
        if bus.lower() not in possible:
            raise file.error([kind.key, "buses"], f"bus {bus!r} cannot take one: it needs {needs}")
    wanted = {bus.lower() for bus in units.buses}
    buses = [bus for bus in possible if bus in wanted] if wanted else sites.usual(possible)
    count = units.number if varied else 0
    if count and not buses:
        notify(f"no bus of this feeder can take a {kind.noun}, so the study has none")
    shrink = 10 ** sum(0 < circuit.load_kw < _SMALL_FEEDER_KW / 10**k for k in range(3))
    least, most = (size / shrink for size in kind.default_sizes)
    most = most if units.max_size is None else units.max_size
    least = min(units.step or least, most) if units.min_size is None else units.min_size
    for key, size in (("step", units.step), (min_key, least)):
        if size > most:
            raise file.error([kind.key, key], f"{size:g} is above {max_key}, {most:g}")
    filled = {min_key: least, max_key: most, "count": count if buses else 0}
    filled["buses"] = tuple(buses) if count else ()
    return getattr(settings, kind.key).model_copy(update=filled)


def _check_scenario(file: SettingsFile, settings: FeederFile, counts: Mapping[str, int]) -> None:
    hint = "no switches are listed; name them under `switches` in a study file"
    if not any(counts.values()):
        reason = hint if settings.scenario == 1 else "it has no new units or switches"
        raise file.error(["scenario"] if settings.scenario else [], f"nothing to plan: {reason}")
    if settings.scenario and "switches" in SCENARIOS[settings.scenario] and not counts["switches"]:
        notify(f"scenario {settings.scenario} runs without reconfiguration, as {hint}")


def _checked_solver(planning: Planning, limits: FlowLimits) -> Solver | None:
    """The JAX solver, if it has every element and its base cases agree with OpenDSS's."""
    if lacking := planning.circuit.unsupported:
        notify(f"the JAX solver lacks {_some(lacking)}, so the slower OpenDSS back end is used")
        return None
    solver = Solver(planning, limits)
    if (error := solver.round_off.voltages.max()) > TOLERANCE:
        notify(
            f"round-off may move voltages by {error:.0e} pu, here as in OpenDSS; look for a "
            f"near-zero impedance, such as that of {stiffest(planning).name}"
        )
    if problem := solver.disagreement():
        notify(f"checked against OpenDSS, the JAX solver {problem}; the OpenDSS back end is used")
        return None
    return solver


def _some(names: Sequence[str]) -> str:
    """The first few names for a notice, with at least one of each OpenDSS class."""
    firsts = {name.partition(".")[0]: name for name in names[::-1] if name[0].isalpha()}
    shown = list(dict.fromkeys([*names[:_MOST_NAMED], *list(firsts.values())[: 2 * _MOST_NAMED]]))
    more = f" and {len(names) - len(shown)} more" if len(names) > len(shown) else ""
    return ", ".join(shown) + more
