"""Voltages, taps and tables, from the solved flows of either back end."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxorpd.feeder.planning.limits import FlowLimits
from jaxorpd.feeder.planning.plans import Flows, Planning, Plans
from jaxorpd.feeder.planning.quantities import Quantities, SolvedFlows
from jaxorpd.problem.condition_results import condition_results, conditions_table
from jaxorpd.problem.point import Point
from jaxorpd.problem.study import Table


class PowerFlow(NamedTuple):
    """Candidates solved under the nominal weather. One that did not converge has NaN."""

    vm: Float[np.ndarray, "*pop node"]  # pu, as customers get it: to the neutral, phase or earth
    va_deg: Float[np.ndarray, "*pop node"]
    loss: Float[np.ndarray, "*pop"]  # kW
    taps: Int[np.ndarray, "*pop regulator"]
    unbalance: Float[np.ndarray, "*pop"]  # percent, at the worst three-phase bus
    loading: Float[np.ndarray, "*pop line"]  # percent of the normal rating
    converged: Bool[np.ndarray, "*pop"]


def power_flow(quantities: Quantities, plans: Plans, flows: Flows) -> PowerFlow:
    circuit = quantities.planning.circuit
    voltages = np.where(flows.converged[:, :1], flows.voltages[:, 0], np.nan)
    served = circuit.service.per_unit(voltages)[:, : circuit.given_nodes]
    solved = SolvedFlows.of(plans, flows._replace(voltages=voltages[:, None]))
    return PowerFlow(
        vm=np.abs(served),
        va_deg=np.angle(served, deg=True),
        loss=np.where(flows.converged, flows.loss / 1e3, np.nan)[:, 0],
        taps=circuit.tap_numbers(flows.taps[:, 0]),
        unbalance=quantities.unbalance(solved).max(axis=0, initial=0),
        loading=quantities.line_loading(solved).T,
        converged=flows.converged[:, 0],
    )


def network_tables(quantities: Quantities, plan: Plans, flows: Flows) -> dict[str, Table]:
    """The buses, lines, regulators and capacitors of one plan in one weather."""
    if not flows.converged[0]:
        flows.voltages[:] = np.nan
    circuit, lines = quantities.planning.circuit, quantities.line_loading
    voltages, solved = flows.voltages[0], SolvedFlows.of(plan, flows)
    buses = [circuit.bus_name(circuit.bus_of(node)) for node in range(circuit.given_nodes)]
    percent = quantities.unbalance(solved)[:, 0]
    unbalance = dict(zip(quantities.unbalance.names, percent, strict=True))
    shown, service = slice(len(buses)), circuit.service
    served = service.per_unit(voltages)[shown]
    ends, currents = (each[..., 0].T for each in lines.flows(solved))
    power = (ends * currents.conj()).reshape(len(ends), 2, ends.shape[1] // 2).sum(axis=2) / 1e3
    banks = [circuit.element_name(each.capacitor.name) for each in circuit.capacitor_controls]
    tables: dict[str, dict[str, Any]] = {
        "buses": {
            "bus": buses,
            "phase": circuit.numbers[shown],
            "base_kv": service.volts[shown] / 1e3,
            "vm": np.abs(served),
            "va_deg": np.angle(served, deg=True),
            "unbalance": [unbalance.get(bus, np.nan) for bus in buses],
            "measured_to": np.append(circuit.numbers, 0)[service.reference[shown]],
            "vm_to_earth": (np.abs(voltages) / circuit.base_volts)[shown],
        },
        "lines": {
            "line": lines.names,
            "from": [circuit.bus_name(each[0]) for each in lines.buses],
            "to": [circuit.bus_name(each[1]) for each in lines.buses],
            "p_kw": power[:, 0].real,
            "q_kvar": power[:, 0].imag,
            "loss_kw": power.real.sum(axis=1),
            "amps": np.abs(currents).max(axis=-1),
            "loading": lines(solved)[:, 0],
        },
        "regulators": {
            "transformer": circuit.regulated_names(),
            "tap": circuit.tap_numbers(flows.taps[0]),
            "ratio": flows.taps[0],
            "locked": plan.locked,
        },
        "capacitors": {"capacitor": banks, "closed": flows.closed[0]},
    }
    return {name: _cells(table) for name, table in tables.items() if any(map(len, table.values()))}


def condition_rows(planning: Planning, point: Point) -> Table:
    """The table with a row for each condition, which adds its weather and taps to the usual."""
    results: list[Any] = condition_results(point)
    columns = {key: [each.get(key) for each in results] for key in ("irradiance", "nominal_loss")}
    columns["cell_temperature"] = [
        None if irradiance is None else float(planning.weather_in(k).temperature[0])
        for k, irradiance in enumerate(columns["irradiance"], 1)
    ]
    for name in planning.circuit.regulated_names():
        columns[f"tap:{name}"] = [each.get("taps", {}).get(name) for each in results]
    return conditions_table(results, {k: v for k, v in columns.items() if set(v) != {None}})


def voltage_profile(planning: Planning, limits: FlowLimits, flow: PowerFlow) -> Table:
    """The voltages in the condition of the largest weight, and the widest band of any."""
    circuit, nodes = planning.circuit, limits.band.nodes
    bands = [limits.at(k).band for k in planning.condition_numbers]
    vm = flow.vm.reshape(len(bands), -1)[:, nodes]
    lower = np.min([each.lower for each in bands], axis=0)
    upper = np.max([each.upper for each in bands], axis=0)
    profile = {
        "bus": [circuit.bus_name(circuit.bus_of(node)) for node in nodes],
        "phase": circuit.numbers[nodes],
        "vm": vm[planning.weights.argmax()],
        "vm_min": np.where(limits.enforces_voltage, lower, np.nan),
        "vm_max": np.where(limits.enforces_voltage, upper, np.nan),
    }
    if planning.conditions:
        profile |= {"vm_low": vm.min(axis=0), "vm_high": vm.max(axis=0)}
    return _cells(profile)


def _cells(columns: dict[str, Any]) -> Table:
    """The columns as lists, with None for a number that is not finite."""

    def cell(value: Any) -> Any:
        return None if isinstance(value, float) and not np.isfinite(value) else value

    return {key: list(map(cell, np.asarray(column).tolist())) for key, column in columns.items()}
