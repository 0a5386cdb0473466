"""A feeder as plain data: nodes, admittances, loads and controls, in volts and siemens.

Names are in lower case, as OpenDSS keeps them. Nodes are indices, with ``GROUND`` for the earth.
"""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

GROUND = -1
# Which of its sensed phases a control acts on. With a single phase, all three are the same.
Pick = Literal["max", "min", "mean"]
Voltages = Complex[np.ndarray, " node"]  # to earth
NodeVolts = Float[np.ndarray, " node"]  # magnitudes or bases
Bases = Mapping[str, float]  # volts by bus
LoadVolts = Mapping[str, list[float]]  # by bus, the rated volts of each load there
Admittance = Complex[np.ndarray, "port port"]  # of one element, terminal by terminal


@dataclass(frozen=True)
class Script:
    """The user's OpenDSS files, as one list of commands that needs no file."""

    commands: tuple[str, ...]
    # OpenDSS lowers every name. These give the file's own spelling.
    bus_names: dict[str, str]
    element_names: dict[str, str]  # by class.name, and without the class
    shortened: dict[int, str]  # by index: the command with its load shape cut down to the peak
    coordinates: dict[str, tuple[float, float]]  # by bus, as the file gives them

    @cached_property
    def snapshot(self) -> list[str]:
        """Commands that give the same snapshot, without reading a year of data for every plan."""
        return [self.shortened.get(k, command) for k, command in enumerate(self.commands)]

    @cached_property
    def unused_prefix(self) -> str:
        """A prefix for new elements that the file does not use, even if it is an exported plan."""
        text = "\n".join(self.commands).lower()
        prefixes = itertools.chain(["plan_"], (f"plan{k}_" for k in itertools.count(2)))
        return next(prefix for prefix in prefixes if prefix not in text)


@dataclass(frozen=True, eq=False)
class Element:
    """A line, transformer, reactor, capacitor, fault or source, as its primitive admittance."""

    name: str  # class.name
    buses: tuple[str, ...]
    nodes: Int[np.ndarray, "terminal conductor"]
    admittance: Admittance
    phases: int
    closed: Bool[np.ndarray, " conductor"]  # true if it is closed at every terminal
    is_series: bool  # not a shunt or a source, which OpenDSS leaves out of the loss
    amps: float = 0.0  # the normal rating of a line, or of a transformer's first winding
    is_switch: bool = False
    delta: tuple[bool, ...] = ()  # by winding; empty unless it is a transformer
    kv: tuple[float, ...] = ()  # rated, of each winding or of a source
    ratios: tuple[float, ...] = ()  # each winding's tap, or a source's pu

    @property
    def kind(self) -> str:
        return self.name.partition(".")[0]


@dataclass(frozen=True, eq=False)
class LoadBranch:
    """One phase of a load, generator, PV system or store, between two nodes.

    At ``u = |U| / volts`` it draws the power ``u^2 (a + b/u + c/u^2)``, with coefficients that
    depend on which side of the three ``edges`` ``u`` is.
    """

    nodes: tuple[int, int]
    volts: float
    edges: tuple[float, float, float]
    law: Complex[np.ndarray, "4 3"]  # (a, b, c) in each of the four regions
    # An exponential load's P u^m + jQ u^n between the upper edges, as (P + jQ, m, n).
    exponential: tuple[complex, float, float] = (0j, 0.0, 0.0)
    cut_off: float = 0.0  # pu, below which a ZIP load fades out
    # Whether the load multiplier acts on P, and on Q above the first edge. Below it, Q goes with P.
    follows: tuple[bool, bool] = (False, False)


@dataclass(frozen=True, eq=False)
class Regulator:
    name: str
    transformer: str
    winding: int  # the one that is measured, from 0
    tap_winding: int
    tap: float  # at which the transformer's admittance was read
    tap_range: tuple[float, float]
    tap_step: float
    most_steps: int  # in one control round
    local: Int[np.ndarray, "phase 2"]  # the node pairs across the measured winding
    sensed: Int[np.ndarray, "phase 2"]  # the same, or those of a remote bus
    conductors: tuple[int, ...]  # of the sensed phases
    pick: Pick
    winding_volts: float
    pt_ratio: float
    sensed_ratio: float
    target: float  # this and the next four in volts on the relay's side
    band: float
    limit: float  # infinite if there is none
    compensator: complex  # the line-drop R + jX, per ampere
    drop_per_amp: float  # for line-drop compensation by magnitude alone (LDC_Z)
    delay: float
    inverse_time: bool
    reversible: bool  # It regulates in either direction of flow, so it is never locked.
    # The admittance to earth at each port that no tap changes. It keeps a winding from floating.
    untapped: Complex[np.ndarray, " port"]

    @property
    def neutral(self) -> float:
        return sum(self.tap_range) / 2


@dataclass(frozen=True, eq=False)
class CapacitorControl:
    name: str
    capacitor: Element  # switched in
    monitored: str
    terminal: int
    kind: str  # voltage, current, kvar or powerfactor
    on: float  # primary volts or amperes, var, or a power factor from 0 (lagging) to 2 (leading)
    off: float
    least_var: float  # below which a power-factor control does not close
    override: tuple[float, float]  # primary volts outside which the voltage decides
    sensed: Int[np.ndarray, "phase 2"]
    voltage_pick: Pick
    conductors: tuple[int, ...]
    current_pick: Pick
    on_delay: float
    off_delay: float
    dead_time: float


class Service(NamedTuple):
    """The voltage that customers get at a node is that between it and its ``reference``."""

    is_energised: Bool[np.ndarray, " node"]  # a phase that is live, or that a switch can make so
    is_neutral: Bool[np.ndarray, " node"]
    reference: Int[np.ndarray, " node"]  # a neutral, another phase or ``GROUND``
    volts: NodeVolts  # what 1 pu is between the two
    delta_volts: dict[str, float]  # between phases, at the buses that have no star point

    def per_unit(self, voltages: Complex[np.ndarray, "*shape node"]) -> np.ndarray:
        """Convert volts to earth into the complex service voltages in pu."""
        other = np.where(self.reference == GROUND, 0, voltages[..., self.reference])
        return (voltages - other) / self.volts

    def vm(self, voltages: Complex[np.ndarray, "*shape node"]) -> Float[np.ndarray, "*shape node"]:
        return np.abs(self.per_unit(voltages))


@dataclass(frozen=True, eq=False)
class Wiring:
    """A feeder's nodes and elements, before its base voltages are known."""

    nodes: tuple[str, ...]  # bus.number, in the file's order
    elements: dict[str, Element]  # as given
    switches: dict[str, Element]  # the lines that may be switched, as they are when closed
    source_currents: Complex[np.ndarray, " node"]
    load_pairs: Int[np.ndarray, "branch 2"]
    load_kw: float

    def bus_of(self, node: int) -> str:
        return self.nodes[node].rpartition(".")[0]

    @cached_property
    def bus_nodes(self) -> dict[str, list[int]]:
        found: dict[str, list[int]] = {}
        for node in range(len(self.nodes)):
            found.setdefault(self.bus_of(node), []).append(node)
        return found

    @cached_property
    def numbers(self) -> Int[np.ndarray, " node"]:
        """Each node's number at its bus, as in ``bus.2``."""
        return np.array([int(node.rpartition(".")[2]) for node in self.nodes])

    @cached_property
    def load_nodes(self) -> Int[np.ndarray, " load"]:
        return np.unique(self.load_pairs)

    @property
    def sources(self) -> list[Element]:
        return [element for element in self.elements.values() if element.kind == "vsource"]


@dataclass(frozen=True, eq=False)
class Circuit(Wiring):
    script: Script  # leaves the engine with the feeder as given, ready to solve
    given_nodes: int  # how many exist as given; the rest appear once a switch is closed
    base_volts: NodeVolts  # from a phase to the star point
    service: Service
    usual_band: tuple[float, float]  # pu, by the file's normvminpu and normvmaxpu
    branches: tuple[LoadBranch, ...]
    load_mult: float  # the file's, which the branches include
    regulators: tuple[Regulator, ...]
    capacitor_controls: tuple[CapacitorControl, ...]
    controls_act: bool
    unsupported: tuple[str, ...]  # what the JAX solver lacks
    lengths_km: dict[str, float]  # by line.name; absent where the file gives no unit

    @cached_property
    def coordinates(self) -> dict[str, tuple[float, float]]:
        """The x and y of each bus that the file places."""
        return {bus: xy for bus, xy in self.script.coordinates.items() if bus in self.bus_nodes}

    @cached_property
    def is_phase(self) -> Bool[np.ndarray, " node+1"]:
        """Whether each node is a phase, live or not. The last entry is for ``GROUND``."""
        numbered_as_phase = (self.numbers <= 3) & ~self.service.is_neutral
        return np.append(self.service.is_energised | numbered_as_phase, False)

    def tapped(self, regulator: Regulator) -> Bool[np.ndarray, " port"]:
        windings, conductors = self.elements[regulator.transformer].nodes.shape
        return np.repeat(np.arange(windings) == regulator.tap_winding, conductors)

    def tapped_admittance(self, regulator: Regulator, tap: float) -> Admittance:
        """The part of a transformer's admittance that its tap changes."""
        transformer = self.elements[regulator.transformer]
        scale = np.where(self.tapped(regulator), regulator.tap / tap, 1.0)
        return scale[:, None] * (transformer.admittance - np.diag(regulator.untapped)) * scale

    def tap_numbers(self, ratios: Float[np.ndarray, "*shape regulator"]) -> np.ndarray:
        """The regulators' ratios as whole steps from neutral."""
        neutral, step = [r.neutral for r in self.regulators], [r.tap_step for r in self.regulators]
        return np.round((np.nan_to_num(ratios) - neutral) / step).astype(int)

    def regulated_names(self) -> list[str]:
        return [self.element_name(each.transformer) for each in self.regulators]

    def is_closed(self, switch: str) -> bool:
        return switch in self.elements and bool(self.elements[switch].closed.all())

    def when_open(self, switch: str) -> Element | None:
        """What is left of an open switch: one that the file opens at one end is still charged."""
        return None if self.is_closed(switch) else self.elements.get(switch)

    def can_run_away(self, regulator: Regulator) -> bool:
        """Whether a regulator would run to the end of its range if it were fed backwards."""
        return self.controls_act and regulator.most_steps > 0 and not regulator.reversible

    def bus_name(self, bus: str) -> str:
        return self.script.bus_names.get(bus, bus)

    def node_name(self, node: int) -> str:
        return f"{self.bus_name(self.bus_of(node))}.{self.numbers[node]}"

    def element_name(self, element: str) -> str:
        return self.script.element_names.get(element, element.partition(".")[2])


class ControlState(NamedTuple):
    """The positions of the regulators and of the controlled capacitor banks."""

    taps: tuple[float, ...]  # ratios, in the order of the circuit's regulators
    banks: dict[str, tuple[str, tuple[int, ...]]]  # by control: its capacitor and step states

    def closed(self, circuit: Circuit) -> list[bool]:
        return [any(self.banks[control.name][1]) for control in circuit.capacitor_controls]


@dataclass(frozen=True, eq=False)
class Configuration:
    """A state of the switches, with its base case: the solution without new units."""

    open: tuple[str, ...]  # of the study's switches
    radial: bool  # and feeds every load; false only for the feeder as given
    elements: dict[str, Element]
    locked: tuple[bool, ...]  # by regulator: fed backwards, and so held at neutral
    start: ControlState  # as in the file
    base: ControlState  # where they settle in the base case
    voltages: Voltages
    loss: float  # watts
    tolerance: float  # pu, which OpenDSS reached for these voltages
