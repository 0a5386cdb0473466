"""The switch configurations of a study, each with its base case from OpenDSS."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from itertools import compress

import numpy as np
from jaxtyping import Complex

from jaxorpd.feeder.circuit import Circuit, Configuration, ControlState, Element, Regulator
from jaxorpd.feeder.opendss.engine import FORGET_VOLTAGES, Engine, as_complex, engine, engine_error
from jaxorpd.feeder.opendss.read import MOST_CONTROL_ROUNDS, close_commands
from jaxorpd.feeder.opendss.read_controls import bank_commands
from jaxorpd.feeder.planning.topology import Closed, Supply
from jaxorpd.support.errors import InputError, notify

_LEAST_LOAD = 1e-9  # at exactly 0, OpenDSS gives a false solution for some load models


def find_configurations(
    supply: Supply, valid: list[Closed]
) -> tuple[tuple[Configuration, ...], int]:
    """Solve the valid states, and find the given one, which comes last if it is not valid."""
    circuit = supply.circuit
    states = sorted(valid, key=lambda state: (np.not_equal(state, supply.given).sum(), state))
    if supply.given not in valid:
        states.append(supply.given)
    locks = [supply.fed_backwards(r, states) & circuit.can_run_away(r) for r in circuit.regulators]
    found: dict[Closed, Configuration] = {}
    for k, state in enumerate(states):
        locked = tuple(bool(lock[k]) for lock in locks)
        if solved := _solved(supply, state, locked, radial=k < len(valid)):
            found[state] = solved
        elif state == supply.given:
            commands = state_commands(circuit, supply.switches, state, locked)
            raise InputError(_why_unsolved(circuit, commands))
    if valid and not any(each.radial for each in found.values()):
        raise InputError("no radial configuration of the listed switches converges in OpenDSS")
    if unsolved := len(states) - len(found):
        notify(f"{unsolved} radial configurations do not converge in OpenDSS and are left out")
    return tuple(found.values()), list(found).index(supply.given)


def state_commands(
    circuit: Circuit, switches: Sequence[str], closed: Iterable[bool], locked: Iterable[bool]
) -> list[str]:
    """The commands that set the switches and lock regulators, from the feeder as given."""
    commands = []
    for name, is_closed in zip(switches, closed, strict=True):
        if is_closed != circuit.is_closed(name):
            commands += close_commands(name) if is_closed else [f"Edit {name} enabled=no"]
    for regulator in compress(circuit.regulators, locked):
        commands.append(f"Edit {regulator.name} enabled=no")
        commands.append(_tap_command(regulator, regulator.neutral))
    return commands


def freeze_commands(circuit: Circuit, controls: ControlState) -> list[str]:
    names = [*(each.name for each in circuit.regulators), *controls.banks]
    return [f"Edit {name} enabled=no" for name in names]


def load_commands(circuit: Circuit, load_scale: float) -> list[str]:
    """Scale the loads, and rebuild the matrix so that it holds their new admittances."""
    multiple = max(circuit.load_mult * float(load_scale), _LEAST_LOAD)
    return [f"Set loadmult={multiple!r}", "BuildY"]


def solved_at_loads(
    circuit: Circuit, given: Configuration, frozen: bool, scales: Iterable[float]
) -> dict[float, tuple[Complex[np.ndarray, " node"], float]]:
    """The voltages and their tolerance at each scale, up to the first that does not settle."""
    commands = state_commands(circuit, (), (), given.locked)
    if frozen:
        commands += freeze_commands(circuit, given.base)
    found = {}
    with engine([*circuit.script.snapshot, *commands, FORGET_VOLTAGES]) as dss:
        for scale in scales:
            dss.run([*load_commands(circuit, scale), *control_commands(given.base, circuit)])
            if not (tolerance := settle(dss)):
                break
            found[scale] = node_voltages(dss, circuit), tolerance
    return found


def _elements(supply: Supply, state: Closed) -> dict[str, Element]:
    circuit, elements = supply.circuit, dict(supply.circuit.elements)
    for name, closed in zip(supply.switches, state, strict=True):
        if closed:
            elements[name] = circuit.switches[name]
        elif circuit.is_closed(name):
            del elements[name]
    return elements


def _why_unsolved(circuit: Circuit, commands: list[str]) -> str:
    with engine([*circuit.script.snapshot, *commands, FORGET_VOLTAGES]) as dss:
        settle(dss)
        with suppress(engine_error()):
            if dss.converge() and (names := dss.moving_controls()):
                return f"its controls never settle in OpenDSS: {names} kept moving; widen the band"
    return "the base case does not converge in OpenDSS"


def _solved(
    supply: Supply, state: Closed, locked: tuple[bool, ...], radial: bool
) -> Configuration | None:
    circuit = supply.circuit
    commands = state_commands(circuit, supply.switches, state, locked)
    with engine([*circuit.script.snapshot, *commands, FORGET_VOLTAGES]) as dss:
        start = read_state(dss, circuit)
        dss.run(control_commands(start, circuit))
        if not (tolerance := settle(dss)):
            return None
        return Configuration(
            open=tuple(compress(supply.switches, np.logical_not(state))),
            radial=radial,
            elements=_elements(supply, state),
            locked=locked,
            start=start,
            voltages=node_voltages(dss, circuit),
            loss=dss.Circuit.Losses()[0],
            tolerance=tolerance,
            base=read_state(dss, circuit),
        )


def control_commands(controls: ControlState, circuit: Circuit) -> list[str]:
    commands = [_tap_command(*each) for each in zip(circuit.regulators, controls.taps, strict=True)]
    for control, bank in controls.banks.items():
        # A capacitor control remembers when it last opened, until it is reset.
        commands += [f"Edit {control} reset=yes", *bank_commands(*bank)]
    return commands


def _tap_command(regulator: Regulator, tap: float) -> str:
    return f"Edit {regulator.transformer} wdg={regulator.tap_winding + 1} tap={tap!r}"


def settle(dss: Engine, solve_flow: Callable[[], float | None] | None = None) -> float | None:
    """Run OpenDSS's control loop. Returns the last flow's tolerance, or None on failure."""
    dss.CtrlQueue.ClearQueue()
    dss.Solution.InitSnap()
    with suppress(engine_error()):
        for _ in range(MOST_CONTROL_ROUNDS):
            tolerance = solve_flow() if solve_flow else dss.converge()
            if tolerance is None or dss.Solution.ControlMode() == -1:
                return tolerance
            dss.Solution.ControlIterations(dss.Solution.ControlIterations() + 1)
            dss.Solution.SampleDoControlActions()
            if dss.Solution.ControlActionsDone():
                return tolerance
    return None


def read_state(dss: Engine, circuit: Circuit) -> ControlState:
    taps, banks = [], {}
    for regulator in circuit.regulators:
        dss.Circuit.SetActiveElement(regulator.transformer)
        taps.append(dss.numbers("taps")[regulator.tap_winding])
    for control in dss.each_enabled("capcontrol"):
        name = "capacitor." + dss.Properties.Value("capacitor").lower()
        dss.Circuit.SetActiveElement(name)
        is_open = dss.CktElement.IsOpen(1, 0)
        states = tuple(0 if is_open else int(state) for state in dss.numbers("states"))
        banks[control] = name, states
    return ControlState(tuple(taps), banks)


def node_voltages(dss: Engine, circuit: Circuit) -> Complex[np.ndarray, " node"]:
    """The voltages in the circuit's order. The engine's own order changes with its elements."""
    volts = as_complex(dss.Circuit.AllBusVolts())
    found = dict(zip(dss.Circuit.AllNodeNames(), volts, strict=True))
    return np.array([found.get(node, 0j) for node in circuit.nodes])
