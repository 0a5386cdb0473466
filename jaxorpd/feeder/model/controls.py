"""Regulators and capacitor controls as the arrays of the three-phase kernel."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Complex, Int
from scipy.linalg import block_diag

from jaxorpd.feeder.circuit import GROUND, CapacitorControl, Circuit, Configuration, Regulator
from jaxorpd.feeder.planning.plans import Planning
from jaxorpd_kernels.three_phase import controls as kernel
from jaxorpd_kernels.three_phase.controls import Capacitors, Regulators, Rows

_KINDS = {
    "voltage": kernel.VOLTAGE,
    "current": kernel.CURRENT,
    "kvar": kernel.KVAR,
    "powerfactor": kernel.POWER_FACTOR,
}
_PICKS = {"max": kernel.MAX, "min": kernel.MIN, "mean": kernel.MEAN}
_MOST_NEEDED = 256  # the length of the table of moves, in tap steps


def regulator_arrays(planning: Planning) -> Regulators | None:
    circuit, configurations = planning.circuit, planning.configurations
    if planning.frozen or not (regulators := circuit.regulators):
        return None
    size = len(circuit.nodes) + 1
    ends = [circuit.elements[each.transformer].nodes for each in regulators]
    nodes = np.concatenate([each.ravel() for each in ends])
    used = nodes != GROUND
    first = np.cumsum([0, *(each.size for each in ends)])
    sensed = [
        np.cumsum(used)[first[k] + each.winding * ends[k].shape[1] + np.array(each.conductors)] - 1
        for k, each in enumerate(regulators)
    ]
    taps = np.array([configuration.base.taps for configuration in configurations])
    matrices = [
        block_diag(*map(circuit.tapped_admittance, regulators, row))[used][:, used] for row in taps
    ]
    signs = _column(1 if each.winding == each.tap_winding else -1 for each in regulators)
    same_names = "sensed_ratio pt_ratio compensator drop_per_amp target band limit tap_step delay"
    return Regulators(
        port_nodes=nodes[used],
        port_owner=np.repeat(np.arange(len(ends)), np.diff(first))[used],
        port_tapped=np.concatenate([circuit.tapped(each) for each in regulators])[used],
        admittance=_as_rows(np.array(matrices)),
        base_taps=taps,
        acts=~np.array([configuration.locked for configuration in configurations]),
        sensed=np.moveaxis(_padded([each.sensed for each in regulators]), -1, 0) % size,
        local=np.moveaxis(_padded([each.local for each in regulators]), -1, 0) % size,
        sensed_port=_padded(sensed),
        steps=np.array([_steps(each) for each in regulators]),
        picks_least=_column(each.pick == "min" for each in regulators),
        taps_per_volt=signs
        * _column(each.pt_ratio / (each.winding_volts * each.tap_step) for each in regulators),
        lowest=_column(each.tap_range[0] for each in regulators),
        highest=_column(each.tap_range[1] for each in regulators),
        inverse_time=_column(each.inverse_time for each in regulators),
        **_columns(regulators, same_names),
    )


def _steps(regulator: Regulator) -> Int[np.ndarray, " need"]:
    """The steps moved for each number needed: 70 %, rounded as in OpenDSS, and at least one."""
    need = np.arange(_MOST_NEEDED)
    change = (need * regulator.tap_step).astype(np.longdouble)
    steps = (np.longdouble("0.7") * change / regulator.tap_step).astype(int)
    return np.minimum(np.maximum(steps, need > 0), regulator.most_steps)


def capacitor_arrays(planning: Planning) -> Capacitors | None:
    circuit, configurations = planning.circuit, planning.configurations
    if planning.frozen or not (controls := circuit.capacitor_controls):
        return None
    size = len(circuit.nodes) + 1
    banks = [each.capacitor for each in controls]
    nodes = np.concatenate([bank.nodes.ravel() for bank in banks])
    used = nodes != GROUND
    ports, values = _as_rows(block_diag(*(bank.admittance for bank in banks))[used][:, used])
    lines = [circuit.elements[each.monitored] for each in controls]
    line_nodes = [
        line.nodes[each.terminal, list(each.conductors)]
        for line, each in zip(lines, controls, strict=True)
    ]
    line_used = _not_padding(line_nodes)
    currents = [_monitored_currents(circuit, each, line_used.shape[1]) for each in configurations]
    line_ports, line_values = _as_rows(np.array(currents))
    line_ends = np.concatenate([line.nodes.ravel() for line in lines])
    return Capacitors(
        port_nodes=nodes[used],
        port_owner=np.repeat(np.arange(len(banks)), [bank.nodes.size for bank in banks])[used],
        admittance=Rows(nodes[used][ports], values),
        base_closed=np.array([each.base.closed(circuit) for each in configurations]),
        sensed=np.moveaxis(_padded([each.sensed for each in controls]), -1, 0) % size,
        sensed_used=_not_padding([each.sensed for each in controls]),
        line_nodes=_padded(line_nodes) % size,
        line_used=line_used,
        line_currents=Rows(line_ends[line_ports] % size, line_values),
        kind=_column(_KINDS[each.kind] for each in controls),
        voltage_pick=_column(_PICKS[each.voltage_pick] for each in controls),
        current_pick=_column(_PICKS[each.current_pick] for each in controls),
        lowest=_column(each.override[0] for each in controls),
        highest=_column(each.override[1] for each in controls),
        **_columns(controls, "on off least_var on_delay off_delay dead_time"),
    )


def _monitored_currents(circuit: Circuit, configuration: Configuration, width: int) -> np.ndarray:
    """The matrix from the voltages of all monitored lines to ``width`` currents per control."""

    def rows(control: CapacitorControl) -> np.ndarray:
        given = circuit.elements[control.monitored]
        block = np.zeros((width, given.nodes.size), complex)
        if line := configuration.elements.get(control.monitored):
            ports = control.terminal * line.nodes.shape[1] + np.array(control.conductors)
            block[: len(ports)] = line.admittance[ports]
        return block

    return block_diag(*map(rows, circuit.capacitor_controls))


def _as_rows(matrices: Complex[np.ndarray, "*configuration row column"]) -> Rows:
    """The same matrices in sparse form, with equally many entries in each row."""
    present = (matrices != 0).reshape(-1, *matrices.shape[-2:]).any(axis=0)
    columns = np.argsort(~present, axis=1, kind="stable")[:, : max(present.sum(axis=1).max(), 1)].T
    return Rows(columns, matrices[..., np.arange(len(present)), columns])


def _padded(lists: Sequence[np.ndarray]) -> np.ndarray:
    """Stack the lists, with the short ones repeating their last entry."""
    places = np.arange(max(map(len, lists)))
    return np.array([each[np.minimum(places, len(each) - 1)] for each in lists])


def _not_padding(lists: Sequence[np.ndarray]) -> np.ndarray:
    return np.arange(max(map(len, lists))) < _column(map(len, lists))


def _column(values: Iterable[Any]) -> np.ndarray:
    return np.array(list(values))[:, None]


def _columns(items: Sequence[object], names: str) -> dict[str, Any]:
    return {name: _column(getattr(item, name) for item in items) for name in names.split()}
