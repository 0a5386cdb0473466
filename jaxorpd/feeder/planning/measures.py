"""Voltages, taps and tables, from the solved flows of either back end."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxorpd.feeder.planning.gauges import Lines, Solved, Transformers, Unbalance
from jaxorpd.feeder.planning.plans import Flows, Planning, Plans
from jaxorpd.problem.study import Table


class PowerFlow(NamedTuple):
    """Under the nominal weather. A candidate that did not converge has NaN."""

    vm: Float[np.ndarray, "*pop node"]  # pu, as customers get it: to the neutral, phase or earth
    va_deg: Float[np.ndarray, "*pop node"]
    loss: Float[np.ndarray, "*pop"]  # kW
    taps: Int[np.ndarray, "*pop regulator"]
    unbalance: Float[np.ndarray, "*pop"]  # percent, at the worst three-phase bus
    loading: Float[np.ndarray, "*pop line"]  # percent of the normal rating
    converged: Bool[np.ndarray, "*pop"]


class Measures:
    def __init__(self, planning: Planning) -> None:
        self.planning, self.circuit = planning, planning.circuit

    @cached_property
    def lines(self) -> Lines:
        return Lines.of(self.planning)

    @cached_property
    def transformers(self) -> Transformers:
        return Transformers.of(self.planning)

    @cached_property
    def unbalance(self) -> Unbalance:
        return Unbalance.of(self.planning)

    def power_flow(self, plans: Plans, flows: Flows) -> PowerFlow:
        nodes = slice(self.circuit.given_nodes)
        voltages = np.where(flows.converged[:, :1], flows.voltages[:, 0], np.nan)
        served = self.circuit.service.per_unit(voltages)[:, nodes]
        solved = Solved.of(plans, flows._replace(voltages=voltages[:, None]))
        return PowerFlow(
            vm=np.abs(served),
            va_deg=np.angle(served, deg=True),
            loss=np.where(flows.converged, flows.loss / 1e3, np.nan)[:, 0],
            taps=self.tap_numbers(flows.taps[:, 0]),
            unbalance=self.unbalance(solved).max(axis=0, initial=0),
            loading=self.lines(solved).T,
            converged=flows.converged[:, 0],
        )

    def tap_numbers(self, ratios: Float[np.ndarray, "*shape regulator"]) -> np.ndarray:
        regulators = self.circuit.regulators
        neutral, step = [r.neutral for r in regulators], [r.tap_step for r in regulators]
        return np.round((np.nan_to_num(ratios) - neutral) / step).astype(int)

    def tables(self, plan: Plans, flows: Flows) -> dict[str, Table]:
        """Of one plan in one weather."""
        circuit, voltages, solved = self.circuit, flows.voltages[0], Solved.of(plan, flows)
        names = [node.rpartition(".")[0] for node in circuit.nodes[: circuit.given_nodes]]
        unbalance = dict(zip(self.unbalance.names, self.unbalance(solved)[:, 0], strict=True))
        shown, service = slice(len(names)), circuit.service
        served = service.per_unit(voltages)[shown]
        ends, currents = (each[..., 0].T for each in self.lines.flows(solved))
        power = (ends * currents.conj()).reshape(len(ends), 2, ends.shape[1] // 2).sum(axis=2) / 1e3
        tables = {
            "buses": {
                "bus": [circuit.bus_name(bus) for bus in names],
                "phase": circuit.numbers[shown],
                "base_kv": service.volts[shown] / 1e3,
                "vm": np.abs(served),
                "va_deg": np.angle(served, deg=True),
                "unbalance": [unbalance.get(circuit.bus_name(bus), np.nan) for bus in names],
                "measured_to": np.append(circuit.numbers, 0)[service.reference[shown]],
                "vm_to_earth": (np.abs(voltages) / circuit.base_volts)[shown],
            },
            "lines": {
                "line": self.lines.names,
                "from": [circuit.bus_name(buses[0]) for buses in self.lines.buses],
                "to": [circuit.bus_name(buses[1]) for buses in self.lines.buses],
                "p_kw": power[:, 0].real,
                "q_kvar": power[:, 0].imag,
                "loss_kw": power.real.sum(axis=1),
                "amps": np.abs(currents).max(axis=-1),
                "loading": self.lines(solved)[:, 0],
            },
            "regulators": {
                "transformer": [circuit.element_name(r.transformer) for r in circuit.regulators],
                "tap": self.tap_numbers(flows.taps[0]),
                "ratio": flows.taps[0],
                "locked": plan.locked,
            },
            "capacitors": {
                "capacitor": [
                    circuit.element_name(each.capacitor.name) for each in circuit.capacitor_controls
                ],
                "closed": flows.closed[0],
            },
        }
        return {
            name: {key: cells(column) for key, column in table.items()}
            for name, table in tables.items()
            if len(next(iter(table.values())))
        }


def one_by_one(plans: Plans, flows: Flows) -> list[tuple[Plans, Flows]]:
    """Each plan with its flows, without the population's axis."""
    rows = zip(zip(*plans, strict=True), zip(*flows, strict=True), strict=True)
    return [(Plans(*plan), Flows(*flow)) for plan, flow in rows]


def cells(column: object) -> list:
    """A table's column, with None for a number that is not finite."""
    values = np.asarray(column).tolist()
    return [None if isinstance(v, float) and not np.isfinite(v) else v for v in values]
