"""From a study file or an OpenDSS master file to a planning study."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxorpd.feeder.circuit import Circuit, Script
from jaxorpd.feeder.conditions.build import read_conditions, with_conditions
from jaxorpd.feeder.conditions.study import ConditionsStudy
from jaxorpd.feeder.model.round_off import stiffest
from jaxorpd.feeder.model.solver import Solver
from jaxorpd.feeder.opendss.base_cases import find_configurations
from jaxorpd.feeder.opendss.read import read_circuit
from jaxorpd.feeder.opendss.script import read_script
from jaxorpd.feeder.planning.encoding import line_name
from jaxorpd.feeder.planning.judging import Judge
from jaxorpd.feeder.planning.plans import AS_GIVEN, Planning
from jaxorpd.feeder.planning.sites import Sites
from jaxorpd.feeder.planning.states import switch_states
from jaxorpd.feeder.planning.topology import Supply
from jaxorpd.feeder.planning.voltage_limits import TOLERANCE, stated_band
from jaxorpd.feeder.planning.weather import Weather, desert_weather, recorded_weather
from jaxorpd.feeder.settings import ALL_LINES, FORMAT_VERSION, MARKED, SCENARIOS, FeederFile
from jaxorpd.feeder.study import OBJECTIVES, FeederStudy
from jaxorpd.feeder.template import template
from jaxorpd.problem.condition_results import in_conditions
from jaxorpd.support.errors import InputError, notify, unknown_name
from jaxorpd.support.settings_file import SettingsFile
from jaxorpd.support.study_paths import named_network

# What one unit is called, and its default sizes. Those of PV units and UPQCs are the paper's.
_SIZES = {
    "pv": ("PV unit", "kw", 5.0, 500.0),
    "upqc": ("UPQC unit", "kvar", 5.0, 100.0),
    "capacitors": ("capacitor", "kvar", 50.0, 600.0),
}
_SMALL_FEEDER_KW = 350  # below it the default sizes are a tenth, and so on
_MOST_NAMED = 5
_FAR_OUT = (0.9, 1.1)  # pu; widening beyond these gets a notice as well as its place in the verdict


def load_feeder(path: Path, settings: Mapping[str, Any]) -> FeederStudy:
    planning = load_planning(Path(path), settings)
    _remark_on_limits(planning)
    solver = _checked_solver(planning) if planning.settings.backend == "jax" else None
    return (ConditionsStudy if planning.conditions else FeederStudy)(
        Path(path).stem, planning, solver
    )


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
    entries = read_conditions(settings, file)
    script = read_script(network)
    listed = _listed_switches(file, settings, script)
    circuit = read_circuit(network, script, listed)
    varied = (*SCENARIOS[settings.scenario or len(SCENARIOS)], "capacitors")
    try:
        supply, valid, switching = switch_states(
            circuit,
            listed if "switches" in varied else [],
            any_number=settings.switches is not None,
        )
        configurations, given = find_configurations(supply, valid)
    except InputError as error:
        raise InputError(f"{network}: {error}") from None
    _remark_on_base_case(circuit, configurations[given].locked)
    sites = Sites(circuit, configurations, given, switching)
    units = {kind: _units(file, settings, kind, sites, kind in varied) for kind in _SIZES}
    counts = {kind: each.count for kind, each in units.items()}
    _check_scenario(file, settings, counts | {"switches": len(supply.switches)})
    by_bus = [sites.upqc[bus] for bus in units["upqc"].buses]
    lines = {line: k for k, line in enumerate(dict.fromkeys(x for each in by_bus for x in each))}
    line_of = np.array([[lines[line] for line in each] for each in by_bus], np.int32)
    locks = np.array([each.locked for each in configurations], bool)
    if switching:
        locks = switching.locks(locks[0], acting=not settings.frozen_controls)
    planning = Planning(
        circuit=circuit,
        settings=settings.model_copy(update=units | {"switches": supply.switches}),
        configurations=configurations,
        given=given,
        switching=switching,
        pv_sites=tuple(sites.shunts[bus] for bus in units["pv"].buses),
        capacitor_sites=tuple(sites.shunts[bus] for bus in units["capacitors"].buses),
        upqc_buses=units["upqc"].buses,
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
            raise file.error(["objectives"], str(unknown_name("objective", name, OBJECTIVES)))
    band = stated_band(settings.limits)
    if band[0] >= band[1]:
        key = "vm_max" if settings.limits.vm_min is None else "vm_min"
        raise file.error(["limits", key], f"the band from {band[0]:g} to {band[1]:g} pu is empty")
    return settings


def _weather(file: SettingsFile, settings: FeederFile) -> Weather:
    count, source = settings.weather_samples, settings.weather
    if not source.file:
        return desert_weather(count, source.seed).nominal_first()
    path = file.named_file(["weather", "file"], source.file)
    return recorded_weather(path, count, source.seed).nominal_first()


def _listed_switches(file: SettingsFile, settings: FeederFile, script: Script) -> list[str] | None:
    if settings.switches is None:
        return None
    lines = {key: name for key, name in script.element_names.items() if key.startswith("line.")}
    if settings.switches == (ALL_LINES,) and line_name(ALL_LINES) not in lines:
        return list(lines)
    if settings.switches == (MARKED,) and line_name(MARKED) not in lines:
        return None
    for written in settings.switches:
        if line_name(written) not in lines:
            raise file.error(["switches"], str(unknown_name("switch", written, lines.values())))
    return list(dict.fromkeys(map(line_name, settings.switches)))


def _remark_on_base_case(circuit: Circuit, locked: Sequence[bool]) -> None:
    if names := [each.name for each, lock in zip(circuit.regulators, locked, strict=True) if lock]:
        notify(f"fed backwards as given, and so locked at neutral: {_some(names)}")
    live = Supply(circuit, ()).live([()])[0]
    if dead := [n for n in circuit.load_nodes if circuit.is_phase[n] and not live[n]]:
        names = [circuit.node_name(node) for node in dead]
        notify(f"the feeder as given does not supply the loads at {_some(names)}")


def _remark_on_limits(planning: Planning) -> None:
    limits, (least, most) = planning.settings.limits, planning.circuit.usual_band
    if not limits.voltage:
        return
    lower, upper = stated_band(limits)
    hint = "set limits.vm_min and limits.vm_max to enforce"
    if (limits.vm_min is None and least != lower) or (limits.vm_max is None and most != upper):
        notify(
            f"the file's normvminpu and normvmaxpu, {least:g}-{most:g} pu, are not the study's "
            f"limits, which are {lower:g}-{upper:g} pu; {hint} them"
        )
    judge, settings, far = Judge.of(planning), planning.settings, {}
    names = {k: each.name for k, each in enumerate(settings.conditions, 1)} or {AS_GIVEN: ""}
    for k, name in names.items():
        band, own = judge.at(k).band, stated_band(settings.limits_in(k))
        if band.lower.min() < min(own[0], _FAR_OUT[0]) or band.upper.max() > max(
            own[1], _FAR_OUT[1]
        ):
            far[name] = band.given.min(), band.given.max()
    if far:
        ends, where = np.array(list(far.values())), in_conditions(list(filter(None, far)))
        notify(
            f"the feeder as given has {ends.min():.3f} to {ends.max():.3f} pu{where}, and "
            f"its voltage limits are widened to allow that; {hint} {lower:g}-{upper:g} pu"
        )


def _units(file: SettingsFile, settings: FeederFile, kind: str, sites: Sites, varied: bool) -> Any:
    """The settings of one kind of unit, with their sizes and buses filled in."""
    units, circuit = getattr(settings, kind), sites.circuit
    possible: Mapping[str, object] = sites.upqc if kind == "upqc" else sites.shunts
    noun, unit, least, most = _SIZES[kind]
    for bus in units.buses or ():
        if bus.lower() not in circuit.bus_nodes:
            known = map(circuit.bus_name, circuit.bus_nodes)
            raise file.error([kind, "buses"], str(unknown_name("bus", bus, known)))
        if bus.lower() not in possible:
            needs = (
                "an earthed line, not a switch, to feed it" if kind == "upqc" else "a live phase"
            )
            raise file.error([kind, "buses"], f"bus {bus!r} cannot take one: it needs {needs}")
    wanted = {bus.lower() for bus in units.buses or ()}
    buses = [bus for bus in possible if bus in wanted] if wanted else sites.usual(possible)
    count = units.count if varied else 0
    if count and not buses:
        notify(f"no bus of this feeder can take a {noun}, so the study has none")
    shrink = 10 ** sum(0 < circuit.load_kw < _SMALL_FEEDER_KW / 10**k for k in range(3))
    given_least, given_most = getattr(units, f"min_{unit}"), getattr(units, f"max_{unit}")
    most = most / shrink if given_most is None else given_most
    if (step := getattr(units, "step", 0.0)) > most:
        raise file.error([kind, "step"], f"{step:g} is above max_{unit}, {most:g}")
    least = min(step or least / shrink, most) if given_least is None else given_least
    if least > most:
        raise file.error([kind, f"min_{unit}"], f"{least:g} is above max_{unit}, {most:g}")
    filled = {f"min_{unit}": least, f"max_{unit}": most, "count": count if buses else 0}
    return units.model_copy(update=filled | {"buses": tuple(buses) if count else ()})


def _check_scenario(file: SettingsFile, settings: FeederFile, counts: Mapping[str, int]) -> None:
    hint = "no switches are listed; name them under `switches` in a study file"
    if not any(counts.values()):
        reason = hint if settings.scenario == 1 else "it has no new units or switches"
        raise file.error(["scenario"] * bool(settings.scenario), f"nothing to plan: {reason}")
    if settings.scenario and "switches" in SCENARIOS[settings.scenario] and not counts["switches"]:
        notify(f"scenario {settings.scenario} runs without reconfiguration, as {hint}")


def _checked_solver(planning: Planning) -> Solver | None:
    """The JAX solver, if it has every element and its base cases agree with OpenDSS's."""
    if lacking := planning.circuit.unsupported:
        notify(f"the JAX solver lacks {_some(lacking)}, so the slower OpenDSS back end is used")
        return None
    solver = Solver(planning)
    if (doubt := solver.round_off.voltages.max()) > TOLERANCE:
        notify(
            f"round-off may move voltages by {doubt:.0e} pu, here as in OpenDSS; look for a "
            f"near-zero impedance, such as that of {stiffest(planning).name}"
        )
    if problem := solver.disagreement():
        notify(f"checked against OpenDSS, the JAX solver {problem}; the OpenDSS back end is used")
        return None
    return solver


def _some(names: Sequence[str]) -> str:
    """The first few, but at least one of each class."""
    firsts = {name.partition(".")[0]: name for name in names[::-1] if name[0].isalpha()}
    shown = list(dict.fromkeys([*names[:_MOST_NAMED], *list(firsts.values())[: 2 * _MOST_NAMED]]))
    return ", ".join(shown) + (f" and {len(names) - len(shown)} more" * (len(names) > len(shown)))
