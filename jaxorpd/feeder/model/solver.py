"""Solves plans in JAX, each in every condition and weather."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxorpd.feeder.circuit import GROUND, ControlState
from jaxorpd.feeder.model.assemble import assemble, assemble_switches
from jaxorpd.feeder.model.round_off import round_off
from jaxorpd.feeder.planning.limits import FlowLimits, FlowResults
from jaxorpd.feeder.planning.plans import AS_GIVEN, Flows, Planning, Plans
from jaxorpd.feeder.planning.quantities import SolvedFlows
from jaxorpd.feeder.planning.sites import ShuntSite
from jaxorpd.feeder.planning.weather import pv_output
from jaxorpd.problem.tiles import on_cores
from jaxorpd.support.programs import Program, compiled, identity_of
from jaxorpd.support.tracing import trace
from jaxorpd_kernels import placement
from jaxorpd_kernels.fusion import ONE_THREAD
from jaxorpd_kernels.three_phase.at_once import map_flows, solve_at_once
from jaxorpd_kernels.three_phase.devices import Pv, Shunts, Upqc
from jaxorpd_kernels.three_phase.flow import Flow, Network, Tile
from jaxorpd_kernels.three_phase.lu import Factors
from jaxorpd_kernels.three_phase.queue import solve_all, solve_queue
from jaxorpd_kernels.three_phase.reduction import reduce_in_stages
from jaxorpd_kernels.three_phase.tables import Configuration
from jaxorpd_kernels.tiling import CPU_TILE

ByUnit = Float[Array, "unit tile"]
_QUEUE = 2048  # flows that one call has room for
_FEW_LANES = 4  # for a search that asks for one plan at a time
AGREEMENT = 1e-6  # pu, between the base cases here and in OpenDSS, beyond round-off
_MARGIN = 4  # on estimates of round-off, and on the last step that OpenDSS took
_LEAST_WATTS = 1.0
_OWN_FACTORS = 6  # A flow that has its own LU factors takes this many times the memory.


class _Columns(NamedTuple):
    """The inputs of a flow. A row holds the index of its configuration, and then these."""

    pv_watts: Any
    pv_site: Any
    upqc_rating: Any
    upqc_line: Any
    capacitor_var: Any
    capacitor_site: Any
    condition: Any  # empty in a study without any
    is_open: Any  # This and the next are empty if the switch states are listed.
    locked: Any
    taps: Any
    closed: Any


class Solver:
    """Runs the three-phase kernel, with one flow for each plan and operating point."""

    def __init__(self, planning: Planning, limits: FlowLimits) -> None:
        self.planning, self._limits = planning, limits
        self.network, self._matrix = assemble(planning)
        self.round_off = round_off(planning, cast(Factors, self.network.factors))
        self._switched = None
        if planning.zone_graph:
            self.network, self._switched = assemble_switches(planning, self.network)
        # Weathers that give the same PV output, such as none, are solved once.
        points = np.array([self._operating_points(k) for k in planning.condition_numbers])
        self.operating_points, index = np.unique(points.reshape(-1, 2), axis=0, return_inverse=True)
        self._point_of = index.reshape(points.shape[:2] if planning.conditions else -1)
        self.base = np.array([self._as_row(each.base) for each in planning.configurations])
        units, regulators = planning.settings.unit_counts, len(planning.circuit.regulators)
        state = (len(planning.switches), regulators) if planning.zone_graph else (0, 0)
        condition_columns = 1 if planning.conditions else 0
        self.splits = np.cumsum([*np.repeat(units, 2), condition_columns, *state, regulators])
        sites = planning.pv_sites, planning.upqc_lines, planning.capacitor_sites
        switches = self._switched, planning.are_open
        scales = planning.conditions.load_scale if planning.conditions else None
        self.identity = identity_of(self.network, self.splits, sites, switches, limits, scales)

    def measure(self, plans: Plans) -> FlowResults:
        """The objectives and verdicts as [pop, *condition, weather], inside other JAX code."""
        rows = self._rows(jnp, plans, self.operating_points)
        flat, memory = rows.reshape(-1, rows.shape[2]), placement.accelerator_memory()
        if memory is None:
            out = solve_all(self._tile, self._results, flat, CPU_TILE)
        else:
            units = sum(a.shape[1] for a in (plans.pv_kw, plans.upqc_kvar, plans.capacitor_kvar))
            sizes = self._matrix.size, units, memory // (_OWN_FACTORS if self._switched else 1)
            out = map_flows(lambda at: self._results(self._solve_at_once(at), at), flat, *sizes)
        return jax.tree.map(lambda a: a.reshape(rows.shape[:2])[:, self._point_of], out)

    def measure_from_host(self, plans: Plans, singly: bool = False) -> FlowResults:
        """As ``measure``, in NumPy arrays and with one program for any number of plans."""
        rows = self._rows(np, plans, self.operating_points)
        flat, lanes = rows.reshape(-1, rows.shape[2]), _FEW_LANES if singly else CPU_TILE
        program, order = self._program(lanes), np.argsort(flat[:, 0], kind="stable")
        cores = min(len(placement.devices()), math.ceil(len(flat) / CPU_TILE))
        calls = cores * math.ceil(len(flat) / cores / _QUEUE)
        results = jax.tree.map(lambda like: np.empty(len(flat), like.dtype), program.gives[0])

        def fill(first: int) -> None:
            some = order[first::calls]  # Every call gets the same mix of hard and easy flows.
            parts = jax.tree.leaves(program(_queue(flat[some]))[0])
            for whole, part in zip(jax.tree.leaves(results), parts, strict=True):
                whole[some] = np.asarray(part)[: len(some)]

        on_cores(fill, range(calls), len(placement.devices()))
        return jax.tree.map(lambda a: a.reshape(rows.shape[:2])[:, self._point_of], results)

    def solve(self, plans: Plans, weathers: int, condition: int = AS_GIVEN) -> Flows:
        """The plans' whole flows in the first ``weathers`` of the study's weathers."""
        points = self._operating_points(condition)[:weathers]
        return self._solve_rows(self._rows(np, plans, points))

    def disagreement(self) -> str | None:
        """How the base cases differ from OpenDSS's, when the controls start as in the file."""
        planning, states = self.planning, self.planning.configurations
        starts = [self._as_row(each.base if planning.frozen else each.start) for each in states]
        no_units = np.zeros((len(states), self.splits[-2]))
        if planning.zone_graph:
            no_units[:, self.splits[-4] :] = [*planning.are_open[0], *states[0].locked]
        rows = np.column_stack([np.arange(len(states)), no_units, starts])[:, None]
        flows = Flows(*(each[:, 0] for each in self._solve_rows(rows)))
        if not flows.converged.all():
            return "does not converge"
        if not np.allclose(np.hstack([flows.taps, flows.closed]), self.base, rtol=0, atol=1e-9):
            return "settles on other taps or capacitor states"
        slack = AGREEMENT + _MARGIN * np.array([each.tolerance for each in states])
        gaps = planning.circuit.service.vm(flows.voltages - [each.voltages for each in states])
        if (real := gaps > slack[:, None] + _MARGIN * self.round_off.voltages).any():
            node = planning.circuit.node_name((gaps * real).max(axis=0).argmax())
            return f"differs by {gaps[real].max():.1e} pu at {node}"
        losses = np.array([each.loss for each in states])
        watts = np.abs(flows.loss - losses)
        allowed = _LEAST_WATTS + _MARGIN * slack * np.abs(losses) + self.round_off.loss
        if (real := watts > allowed).any():
            return f"differs by {watts[real].max() / 1e3:.2g} kW of loss"
        return self._disagreement_in_conditions(rows[planning.given, 0])

    def _disagreement_in_conditions(self, given: Float[np.ndarray, " column"]) -> str | None:
        """How the feeder as given differs from OpenDSS's at the lightest and the heaviest load."""
        planning = self.planning
        if not (conditions := planning.conditions):
            return None
        for k in (1 + pick(conditions.load_scale[1:]) for pick in (np.argmin, np.argmax)):
            row, name = given.copy(), planning.settings.conditions[k - 1].name
            columns = _Columns(*np.split(row[1:], self.splits))
            columns.condition[:], row[1 + self.splits[-2] :] = k, self.base[planning.given]
            flows = self._solve_rows(row[None, None])
            if not flows.converged.all():
                return f"does not converge in condition {name!r}"
            gaps = planning.circuit.service.vm(flows.voltages - conditions.voltages[k])
            slack = conditions.tolerance[k] + self.round_off.voltages[planning.given]
            if (real := gaps > AGREEMENT + _MARGIN * slack).any():
                return f"differs by {gaps[real].max():.1e} pu in condition {name!r}"
        return None

    def _operating_points(self, condition: int) -> Float[np.ndarray, "weather 2"]:
        """For each weather, the condition's number and the watts that each kW of PV gives."""
        output = pv_output(self.planning.settings.pv, self.planning.weather_in(condition))
        return np.column_stack([np.full(len(output), condition), 1e3 * output])

    def _as_row(self, controls: ControlState) -> list[float]:
        return [*controls.taps, *controls.closed(self.planning.circuit)]

    @cached_property
    def _reduced(self) -> Network:
        """The network with factors for an accelerator, which solves it by block reduction."""
        bus_of = np.full(self._matrix.size, -1)  # the earth is a bus of its own
        for bus, nodes in enumerate(self.planning.circuit.bus_nodes.values()):
            bus_of[nodes] = bus
        return self.network._replace(factors=reduce_in_stages(self._matrix, bus_of))

    def _solve_at_once(self, rows: Float[Array, "column tile"]) -> Flow:
        return solve_at_once(self._tile(rows[0].astype(np.int32), rows[1:]))

    def _rows(
        self, xp: Any, plans: Plans, points: Float[np.ndarray, "point 2"]
    ) -> Float[Any, "pop point column"]:
        def at_each_point(*parts: Any) -> Any:
            return xp.repeat(xp.hstack(parts)[:, None], len(points), axis=1)

        start = xp.asarray(self.base)[plans.configuration]
        units = [plans.pv_site, 1e3 * plans.upqc_kvar, plans.upqc_line]
        units += [1e3 * plans.capacitor_kvar, plans.capacitor_site]
        if self._switched:
            neutral = np.array([each.neutral for each in self.planning.circuit.regulators])
            taps, banks = xp.split(start, [len(neutral)], axis=1)
            state = plans.is_open, plans.locked, xp.where(plans.locked, neutral, taps), banks
            start = xp.hstack(state)
        if self.planning.conditions:
            numbers = xp.broadcast_to(points[:, :1], (len(start), len(points), 1))
            rest = [at_each_point(*units), numbers, at_each_point(start)]
        else:
            rest = [at_each_point(*units, start)]
        watts = plans.pv_kw[:, None] * points[:, 1:]
        return xp.concatenate([at_each_point(plans.configuration[:, None]), watts, *rest], axis=2)

    def _solve_rows(self, rows: Float[np.ndarray, "pop weather column"]) -> Flows:
        """Solve a tile at a time, since a program returns the whole flows of only one tile."""
        flows = Flows.unsolved(self.planning, *rows.shape[:2])
        order = np.argsort(rows[:, :, 0], axis=None, kind="stable")
        in_full = self._in_full()
        for first in range(0, len(order), CPU_TILE):
            at = np.unravel_index(order[first : first + CPU_TILE], rows.shape[:2])
            flow = jax.device_get(in_full(rows[at]))
            flow = flow._replace(voltages=flow.voltages[:GROUND])
            for whole, part in zip(flows, flow, strict=True):
                whole[at] = np.moveaxis(part, -1, 0)[: len(at[0])]
        return flows

    def _in_full(self) -> Callable[[Float[np.ndarray, "flow column"]], Flow]:
        """A function that solves up to a tile of whole flows, as searches on this device do."""
        if placement.accelerator_memory() is None:
            drained = self._program(CPU_TILE)
            return lambda rows: drained(_queue(rows))[1]
        at_once = self._compiled(self._solve_at_once, CPU_TILE, "at once")
        return lambda rows: at_once(np.pad(rows, ((0, CPU_TILE - len(rows)), (0, 0)), "edge").T)

    def _program(self, lanes: int) -> Program:
        """The one CPU program for the check against OpenDSS, searches and reported points."""

        def drained(queue: Float[Array, "column flow"]) -> tuple[FlowResults, Flow | None]:
            return solve_queue(self._tile, self._results, queue, lanes, whole=lanes)

        return self._compiled(drained, _QUEUE, lanes)

    def _compiled(self, function: Callable[[Array], Any], flows: int, name: object) -> Program:
        rows = jax.ShapeDtypeStruct((int(1 + self.splits[-2] + self.base.shape[1]), flows), float)
        return compiled(lambda: trace(function, rows), (self.identity, name), ONE_THREAD)

    def _results(self, flow: Flow, rows: Float[Array, "column tile"]) -> FlowResults:
        columns = _Columns(*jnp.split(rows[1:], self.splits))
        is_open = columns.is_open > 0
        if not self._switched:
            is_open = jnp.asarray(self.planning.are_open.T)[:, rows[0].astype(int)]
        upqc_line, limits = columns.upqc_line.astype(int), self._limits
        solved = SolvedFlows(flow.voltages, is_open, flow.taps, upqc_line, flow.boost)
        if self.planning.conditions:
            limits = limits.at(columns.condition[0].astype(int))
        return limits(solved, flow.loss, flow.converged)

    def _tile(self, configuration: Configuration, rows: Float[Array, "column tile"]) -> Tile:
        columns, planning = _Columns(*jnp.split(rows, self.splits)), self.planning
        pv = Pv(*self._shunts(planning.pv_sites, columns.pv_watts, columns.pv_site))
        upqc = self._upqc(columns.upqc_rating, columns.upqc_line.astype(int))
        sites = planning.capacitor_sites
        nodes, volts, var = self._shunts(sites, columns.capacitor_var, columns.capacitor_site)
        if self._switched:
            given = self.network.configured(jnp.zeros((), int))
            network = given.switched(self._switched, columns.is_open > 0, columns.locked > 0)
        else:
            network = self.network if placement.accelerator_memory() is None else self._reduced
            network = network.configured(configuration)
        shunts, scale = Shunts(nodes, var / volts**2), None
        if conditions := planning.conditions:
            scale = _looked_up(conditions.load_scale, columns.condition.astype(int))[0]
        return Tile(network, pv, upqc, shunts, columns.taps, columns.closed > 0, scale)

    def _shunts(
        self, sites: Sequence[ShuntSite], power: ByUnit, site: ByUnit
    ) -> tuple[Array, Array, Array]:
        """The node pairs of each unit, its rated volts, and its power in each phase."""
        nodes, site = np.full((len(sites), 3, 2), GROUND), site.astype(int)
        for row, each in zip(nodes, sites, strict=True):
            row[: len(each.pairs)] = each.pairs
        pairs = _looked_up((nodes % len(self.network.base_volts)).astype(np.int32), site)
        return (
            jnp.moveaxis(pairs, 2, 0),
            _looked_up(np.reshape([each.volts for each in sites], (-1, 1)), site),
            power[:, None] / _looked_up((nodes != GROUND)[:, None, :, 0].sum(axis=2), site),
        )

    def _upqc(self, rating: ByUnit, line: Int[Array, "unit tile"]) -> Upqc:
        lines, width = self.planning.upqc_lines, self.planning.conductors
        nodes = np.full((len(lines), 2 * width), GROUND, np.int32)
        admittance = np.zeros((len(lines), 2 * width, 2 * width), complex)
        acts = np.zeros((len(lines), width), bool)
        for k, each in enumerate(lines):
            count = len(each.acts)
            places = np.append(np.arange(count), width + np.arange(count))
            nodes[k, places], acts[k, :count] = each.line.nodes.ravel()[each.ports], each.acts
            admittance[k][np.ix_(places, places)] = each.line.admittance[each.ports][:, each.ports]
        neutrals = np.array([each.neutral for each in lines], np.int32)[:, None]
        if (neutrals == GROUND).all():
            neutrals = neutrals[:, :0]
        return Upqc(
            neutral=_looked_up(neutrals % len(self.network.base_volts), line),
            nodes=_looked_up(nodes % len(self.network.base_volts), line),
            admittance=_looked_up(admittance, line),
            acts=_looked_up(acts, line),
            volts=_looked_up(np.reshape([each.volts for each in lines], (-1, 1)), line),
            rating=rating[:, None] / _looked_up(acts.sum(axis=1, keepdims=True), line),
        )


def _queue(rows: Float[np.ndarray, "flow column"]) -> Float[np.ndarray, "column room"]:
    queue = np.full((rows.shape[1], _QUEUE), np.inf)
    queue[:, : len(rows)] = rows.T
    return queue


def _looked_up(table: np.ndarray, index: Int[Array, "unit tile"]) -> Array:
    """Each unit's row of a table, as [unit, ..., tile]."""
    if not len(index):
        return jnp.ones((0, *table.shape[1:], index.shape[1]), table.dtype)
    return jnp.moveaxis(jnp.asarray(table).at[index].get(mode="promise_in_bounds"), 1, -1)
