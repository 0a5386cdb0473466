"""Read a circuit out of the OpenDSS engine."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from jaxtyping import Complex

from jaxorpd.feeder.circuit import GROUND, Circuit, Element, LoadBranch, Script, Wiring
from jaxorpd.feeder.opendss.checks import check_supply, checked_bases, notify_of_misrated
from jaxorpd.feeder.opendss.engine import FORGET_VOLTAGES, Engine, as_complex, engine, engine_error
from jaxorpd.feeder.opendss.power_laws import generator_branches, load_branches
from jaxorpd.feeder.opendss.read_controls import read_capacitor_controls, read_regulators
from jaxorpd.feeder.wiring.levels import find_sections
from jaxorpd.feeder.wiring.no_load import NoLoadFlow
from jaxorpd.feeder.wiring.service import find_service
from jaxorpd.support.errors import InputError

MOST_ITERATIONS = 100
MOST_CONTROL_ROUNDS = 100
# By OpenDSS's number for mi, kft, km, m, ft, in, cm and mm.
_KM_PER_UNIT = dict(enumerate((1.609344, 0.3048, 1.0, 1e-3, 3.048e-4, 2.54e-5, 1e-5, 1e-6), 1))
_TRANSFORMERS = ("transformer", "autotrans")
_PASSIVE = ("line", *_TRANSFORMERS, "reactor", "capacitor", "fault")
_SOURCES = ("vsource", "isource")
# The properties that give an element's `kv` and `ratios`.
_RATED = {"transformer": ("kvs", "taps"), "autotrans": ("kvs", "taps"), "vsource": ("basekv", "pu")}
_SWITCHGEAR = ("swtcontrol", "fuse", "recloser", "relay")
_ONLY_IN_OPENDSS = (
    *("invcontrol", "expcontrol", "storagecontroller", "gendispatcher", "espvlcontrol"),
    *("upfc", "upfccontrol", "indmach012", "vccs", "vsconverter"),
    *("gicsource", "gicline", "gictransformer"),
)


def read_circuit(path: Path, script: Script, switches: list[str] | None) -> Circuit:
    """Read the circuit. ``switches`` are the lines to switch, or None for the marked ones."""
    try:
        with engine(script.snapshot) as dss:
            script = replace(script, commands=script.commands + _prepare(dss))
            # A regulator that is fed backwards may never settle until it is locked.
            if not dss.converge():
                raise InputError(f"{path}: the base case does not converge in OpenDSS")
            return _read(dss, path, script, switches)
    except engine_error() as error:
        raise InputError(f"{path}: OpenDSS cannot solve it: {Engine.explain(error)}") from None


def _prepare(dss: Engine) -> tuple[str, ...]:
    """Run, and return, the commands that make the file's circuit ready for a study."""
    commands = [f"Set maxiterations={MOST_ITERATIONS} maxcontroliter={MOST_CONTROL_ROUNDS}"]
    if dss.Solution.ControlMode() != -1:
        commands.append("Set controlmode=static")
    dss.run([*commands, "MakeBusList"])
    # With a load that is open, OpenDSS at times diverges and at times does not.
    later = [f"Disable {name}" for name in dss.each_enabled("load") if _is_cut_off(dss)]
    if gear := [kind for kind in _SWITCHGEAR if list(dss.each_enabled(kind))]:
        # Switchgear acts once, on the base case. If it acted on plans, it could shed load.
        later += ["Solve", *(f"Disable {kind}.*" for kind in gear)]
    dss.run([*later, FORGET_VOLTAGES])
    return (*commands, *later)


def _is_cut_off(dss: Engine) -> bool:
    active = dss.CktElement
    return all(active.IsOpen(1, k + 1) for k in range(active.NumPhases()))


def _bus_bases(dss: Engine) -> dict[str, float]:
    """Each bus's base in volts, or 0 where the file gives none."""
    bases = {}
    for bus in range(dss.Circuit.NumBuses()):
        dss.Circuit.SetActiveBusi(bus)
        bases[dss.Bus.Name().lower()] = 1e3 * dss.Bus.kVBase()
    return bases


def _read(dss: Engine, path: Path, script: Script, switches: list[str] | None) -> Circuit:
    reader = _Reader(dss)
    bases, voltages = _bus_bases(dss), as_complex(dss.Circuit.AllBusVolts())
    elements = {name: reader.element(name) for name in dss.each_enabled(*_PASSIVE, *_SOURCES)}
    source_currents = reader.source_currents(elements)
    branches, loads, load_kw = reader.branches()
    reader.unsupported += dss.each_enabled(*_ONLY_IN_OPENDSS)
    regulators = read_regulators(dss, elements, reader.index, reader.unsupported)
    capacitor_controls = read_capacitor_controls(dss, elements, reader.element, reader.unsupported)
    closed = reader.closed_switches(elements, _marked(dss) if switches is None else switches)
    added = (0, len(reader.index) - len(voltages))
    pairs = np.array([each.nodes for each in loads], int).reshape(-1, 2)
    parts = tuple(reader.index), elements, closed, np.pad(source_currents, added), pairs, load_kw
    check_supply(dss, path, wiring := Wiring(*parts), script)
    no_load = NoLoadFlow(wiring)
    sections = find_sections(no_load)
    volts = np.pad(np.abs(voltages), added)
    base_volts, commands = checked_bases(path, wiring, script, sections, bases, loads, volts)
    circuit = Circuit(
        *parts,
        script=replace(script, commands=script.commands + commands),
        given_nodes=len(voltages),
        base_volts=base_volts,
        service=find_service(no_load, sections, base_volts, volts),
        usual_band=(dss.Settings.NormVminpu(), dss.Settings.NormVmaxpu()),
        branches=branches,
        load_mult=dss.Solution.LoadMult(),
        regulators=regulators,
        capacitor_controls=capacitor_controls,
        controls_act=dss.Solution.ControlMode() != -1,
        unsupported=tuple(reader.unsupported),
        lengths_km=_lengths_km(dss),
    )
    notify_of_misrated(path, circuit, no_load, loads)
    return circuit


def _lengths_km(dss: Engine) -> dict[str, float]:
    """The lines' lengths. One without a unit has that of its line code, as in OpenDSS."""
    code_units, lengths = {}, {}
    for code in dss.LineCodes.AllNames() if dss.LineCodes.Count() else ():
        dss.LineCodes.Name(code)
        code_units[code] = int(dss.LineCodes.Units())
    for name in dss.names_in("line"):
        dss.Lines.Name(name.partition(".")[2])
        if unit := int(dss.Lines.Units()) or code_units.get(dss.Lines.LineCode()):
            lengths[name] = dss.Lines.Length() * _KM_PER_UNIT[unit]
    return lengths


def _marked(dss: Engine) -> list[str]:
    """The lines that the file marks as switches, gives a switch control, or leaves open."""
    controlled = set()
    for name in dss.names_in("swtcontrol"):
        dss.Circuit.SetActiveElement(name)
        controlled.add(dss.text("switchedobj"))
    marked = []
    for name in dss.names_in("line"):
        dss.Circuit.SetActiveElement(name)
        is_open = dss.CktElement.IsOpen(1, 0) or dss.CktElement.IsOpen(2, 0)
        if dss.is_set("switch") or name in controlled or is_open:
            marked.append(name)
    return marked


def close_commands(switch: str) -> list[str]:
    return [f"Edit {switch} enabled=yes", f"Close {switch} 1", f"Close {switch} 2"]


class _Reader:
    def __init__(self, dss: Engine) -> None:
        self.dss = dss
        self.index = {name.lower(): k for k, name in enumerate(dss.Circuit.AllNodeNames())}
        self.unsupported: list[str] = []

    def nodes(self) -> tuple[tuple[str, ...], np.ndarray]:
        """The active element's buses, and its nodes by terminal."""
        active = self.dss.CktElement
        buses = tuple(spec.lower().partition(".")[0] for spec in active.BusNames())
        numbers = np.reshape(active.NodeOrder(), (len(buses), -1)).tolist()
        nodes = [
            [self.index.setdefault(f"{bus}.{n}", len(self.index)) if n else GROUND for n in row]
            for bus, row in zip(buses, numbers, strict=True)
        ]
        return buses, np.array(nodes)

    def element(self, name: str) -> Element:
        dss, active, kind = self.dss, self.dss.CktElement, name.partition(".")[0]
        dss.Circuit.SetActiveElement(name)
        buses, nodes = self.nodes()
        closed = np.ones(nodes.shape[1], bool)
        for terminal in range(1, len(buses) + 1):
            if active.IsOpen(terminal, 0):
                closed &= [not active.IsOpen(terminal, k + 1) for k in range(len(closed))]
        kv, ratios = (tuple(dss.numbers(key)) if key else () for key in _RATED.get(kind, ("", "")))
        in_series = kind in ("reactor", "capacitor") and len(set(buses)) > 1
        element = Element(
            name=name,
            buses=buses,
            nodes=nodes,
            admittance=as_complex(active.YPrim()).reshape(nodes.size, nodes.size).T,
            phases=active.NumPhases(),
            closed=closed,
            is_series=kind in ("line", *_TRANSFORMERS) or in_series,
            amps=active.NormalAmps() if kind in ("line", "transformer") else 0.0,
            is_switch=kind == "line" and dss.is_set("switch"),
            delta=_deltas(dss.text("conns")) if kind in _TRANSFORMERS else (),
            kv=kv,
            ratios=ratios,
        )
        return _as_two_stars(element) if kind == "autotrans" else element

    def source_currents(self, elements: dict[str, Element]) -> Complex[np.ndarray, " node"]:
        """Norton currents: what a source's admittance alone would draw, less what it does."""
        currents = np.zeros(len(self.index) + 1, complex)
        for name in self.dss.each_enabled(*_SOURCES):
            source, active = elements[name], self.dss.CktElement
            norton = source.admittance @ as_complex(active.Voltages())
            np.add.at(currents, source.nodes.ravel(), norton - as_complex(active.Currents()))
        return currents[:-1]

    def branches(self) -> tuple[tuple[LoadBranch, ...], list[LoadBranch], float]:
        """Every load and generator, the loads alone, and their rated kW."""
        dss, branches, loads, load_kw = self.dss, [], [], 0.0
        for name in dss.each_enabled("load", "generator", "pvsystem", "storage"):
            nodes = self.nodes()[1][0]
            found: list[LoadBranch] | None
            if name.startswith("load."):
                found = load_branches(dss, nodes)
                loads += found
                load_kw += float(dss.text("kw"))
            else:
                found = generator_branches(dss, name, nodes)
            if found is None or dss.CktElement.IsOpen(1, 0):
                self.unsupported.append(name)
            else:
                branches += found
        return tuple(branches), loads, load_kw

    def closed_switches(self, elements: dict[str, Element], names: list[str]) -> dict[str, Element]:
        opened = [name for name in names if name not in elements or not elements[name].closed.all()]
        if opened:
            self.dss.run(command for name in opened for command in close_commands(name))
            self.dss.Solution.BuildYMatrix(1, True)
        return {name: self.element(name) if name in opened else elements[name] for name in names}


def _as_two_stars(auto: Element) -> Element:
    """End an autotransformer's series winding on the second bus; OpenDSS lists the first."""
    count, nodes = auto.phases, auto.nodes.copy()
    ports = np.arange(nodes.size)
    ports[count : 2 * count] += count
    joined = np.eye(nodes.size)[ports]
    nodes[0, count:] = nodes[1, count:]
    return replace(auto, nodes=nodes, admittance=joined.T @ auto.admittance @ joined)


def _deltas(connections: str) -> tuple[bool, ...]:
    return tuple(each == "delta" for each in connections.strip("[]").replace(",", " ").split())
