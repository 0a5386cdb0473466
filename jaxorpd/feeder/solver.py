"""Plans solved in JAX, each in every weather."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxorpd.feeder.assemble import assemble
from jaxorpd.feeder.circuit import GROUND
from jaxorpd.feeder.configurations import Controls
from jaxorpd.feeder.planning import Flows, Planning, Plans
from jaxorpd.feeder.weather import pv_output
from jaxorpd_kernels import three_phase
from jaxorpd_kernels.three_phase import Flow
from jaxorpd_kernels.three_phase_devices import Pv, Upqc
from jaxorpd_kernels.three_phase_tiles import map_groups

Out = TypeVar("Out")

TILE = 32
AGREEMENT = 1e-6  # pu, between the base cases here and in OpenDSS


class Solver:
    """A flow is one row of numbers: PV watts and sites, UPQC ratings and lines, taps, banks."""

    def __init__(self, planning: Planning) -> None:
        self.planning = planning
        self.network = assemble(planning)
        self.pv_watts_per_kw = 1e3 * pv_output(planning.settings.pv, planning.weather)
        self.base = np.array([self._numbers(each.base) for each in planning.configurations])
        units = planning.settings.pv.count, planning.settings.upqc.count
        self.splits = np.cumsum([*np.repeat(units, 2), len(planning.circuit.regulators)])

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_compiled_tile"}

    def measure(self, plans: Plans, summarise: Callable[[Array, Array, Array], Out]) -> Out:
        """``summarise(voltages, loss, converged)`` of each flow, as [pop, weather, ...]."""

        def of_tile(configuration: Int[Array, ""], columns: Float[Array, "column tile"]) -> Out:
            flow = self._tile(configuration, columns)
            return summarise(flow.voltages, flow.loss, flow.converged)

        population, weathers = len(plans.configuration), len(self.pv_watts_per_kw)
        count = len(self.base)
        out = map_groups(
            of_tile,
            jnp.repeat(plans.configuration, weathers),
            self._rows(jnp, plans, weathers).reshape(population * weathers, -1),
            min(count, population),
            count,
            TILE,
        )
        return jax.tree.map(lambda a: a.reshape(population, weathers, *a.shape[1:]), out)

    def solve(self, plans: Plans, weathers: int) -> Flows:
        """Everything about the plans in the first ``weathers`` of the study's weathers."""
        return self._solve_rows(plans.configuration, self._rows(np, plans, weathers))

    def disagreement(self) -> str | None:
        """How the base cases differ from OpenDSS's, when the controls start as in the file."""
        planning = self.planning
        cases = planning.configurations
        rows = np.zeros((len(cases), 1, self.splits[-2] + self.base.shape[1]))
        starts = [self._numbers(each.base if planning.frozen else each.start) for each in cases]
        rows[:, 0, self.splits[-2] :] = starts
        flows = Flows(*(each[:, 0] for each in self._solve_rows(np.arange(len(cases)), rows)))
        if not flows.converged.all():
            return "does not converge"
        if not np.allclose(np.hstack([flows.taps, flows.closed]), self.base, rtol=0, atol=1e-9):
            return "settles on other taps or capacitor states"
        gaps = np.abs(flows.voltages - [each.voltages for each in cases])
        if (gap := (gaps / planning.circuit.base_volts).max()) > AGREEMENT:
            return f"differs by {gap:.1e} pu"
        losses = np.array([each.loss for each in cases])
        if not np.allclose(flows.loss, losses, rtol=1e-6, atol=1.0):
            return f"differs by {np.abs(flows.loss - losses).max() / 1e3:.2g} kW of loss"
        return None

    def _numbers(self, controls: Controls) -> list[float]:
        return [*controls.taps, *controls.closed(self.planning.circuit)]

    def _rows(self, xp: Any, plans: Plans, weathers: int) -> Float[Any, "pop weather column"]:
        watts = plans.pv_kw[:, None] * self.pv_watts_per_kw[:weathers, None]
        start = xp.asarray(self.base)[plans.configuration]
        rest = xp.hstack([plans.pv_site, 1e3 * plans.upqc_kvar, plans.upqc_line, start])
        return xp.concatenate([watts, xp.repeat(rest[:, None], weathers, axis=1)], axis=2)

    def _solve_rows(
        self, configurations: Int[np.ndarray, " pop"], rows: Float[np.ndarray, "pop weather column"]
    ) -> Flows:
        """Tile by tile from the host, so that one compilation serves any number of plans."""
        flows = Flows.unsolved(self.planning, *rows.shape[:2])
        for configuration in np.unique(configurations).tolist():
            chosen = np.broadcast_to((configurations == configuration)[:, None], rows.shape[:2])
            places = np.argwhere(chosen)
            for first in range(0, len(places), TILE):
                at = tuple(np.resize(places[first : first + TILE], (TILE, 2)).T)
                flow = jax.device_get(self._compiled_tile(configuration, rows[at].T))
                flow = flow._replace(voltages=flow.voltages[:GROUND])
                for whole, part in zip(flows, flow, strict=True):
                    whole[at] = np.moveaxis(part, -1, 0)
        return flows

    @cached_property
    def _compiled_tile(self) -> Callable[[int, np.ndarray], Flow]:
        return jax.jit(self._tile)

    def _tile(self, configuration: Int[Array, ""], columns: Float[Array, "column tile"]) -> Flow:
        watts, sites, ratings, lines, taps, closed = jnp.split(columns, self.splits)
        pv, upqc = self._pv(watts, sites.astype(int)), self._upqc(ratings, lines.astype(int))
        network = self.network.configured(configuration)
        return three_phase.solve(network, pv, upqc, taps, closed > 0)

    def _pv(self, watts: Float[Array, "unit tile"], site: Int[Array, "unit tile"]) -> Pv:
        sites, size = self.planning.pv_sites, len(self.network.base_volts)
        nodes = np.full((len(sites), 3, 2), GROUND)
        for row, each in zip(nodes, sites, strict=True):
            row[: len(each.pairs)] = each.pairs
        return Pv(
            nodes=jnp.moveaxis(_looked_up((nodes % size).astype(np.int32), site), 2, 0),
            volts=_looked_up(np.reshape([each.volts for each in sites], (-1, 1)), site),
            watts=watts[:, None] / _looked_up((nodes != GROUND)[:, None, :, 0].sum(axis=2), site),
        )

    def _upqc(self, rating: Float[Array, "unit tile"], line: Int[Array, "unit tile"]) -> Upqc:
        lines, width = self.planning.upqc_lines, self.planning.conductors
        nodes = np.full((len(lines), 2 * width), GROUND, np.int32)
        admittance = np.zeros((len(lines), 2 * width, 2 * width), complex)
        acts = np.zeros((len(lines), width), bool)
        for k, each in enumerate(lines):
            count = len(each.acts)
            places = np.append(np.arange(count), width + np.arange(count))
            nodes[k, places], acts[k, :count] = each.line.nodes.ravel()[each.ports], each.acts
            admittance[k][np.ix_(places, places)] = each.line.admittance[each.ports][:, each.ports]
        return Upqc(
            nodes=_looked_up(nodes % len(self.network.base_volts), line),
            admittance=_looked_up(admittance, line),
            acts=_looked_up(acts, line),
            volts=_looked_up(np.reshape([each.volts for each in lines], (-1, 1)), line),
            rating=rating[:, None] / _looked_up(acts.sum(axis=1, keepdims=True), line),
        )


def _looked_up(table: np.ndarray, index: Int[Array, "unit tile"]) -> Array:
    """Each unit's row of a table, as [unit, ..., tile]."""
    if not len(index):
        return jnp.ones((0, *table.shape[1:], index.shape[1]), table.dtype)
    return jnp.moveaxis(jnp.asarray(table).at[index].get(mode="promise_in_bounds"), 1, -1)
