"""Solves the power flows of tiles: by a fast path first, and then by full Newton where that fails.

The fast path starts from a prediction and reuses its factors. A candidate that it leaves unsolved
is a *straggler*.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from jaxorpd_kernels.arrays import Controls, complex_of, joined, namespace, while_loop
from jaxorpd_kernels.balanced import newton
from jaxorpd_kernels.balanced.anchor import LARGE_NETWORK, Anchor
from jaxorpd_kernels.balanced.equations import Case, Equations, NodeMask, Power, Voltage
from jaxorpd_kernels.balanced.newton import FULL_NEWTON, Flow, Mask, flow_at, full_newton
from jaxorpd_kernels.balanced.voltage_bound import has_voltage_bound, voltage_bound
from jaxorpd_kernels.fusion import materialise
from jaxorpd_kernels.sparse.rows import of_variant
from jaxorpd_kernels.tiling import CPU_TILE, tile_width

_BLOCK_VOLTAGES = 2**17
_HALF_TILE_NODES = 1000  # From this many nodes on, half a tile is quicker for each candidate.
_FEWEST_SHARDED_VOLTAGES = 2**15  # About 3 ms of work. Less is done before other cores wake.
STRAGGLER_TILE = 8
_LOW_VOLTAGE_SHARE = 0.6  # Below this share of the expected voltage, a solution may be unstable.
_Q_SLACK = 1e-8  # pu beyond a limit before a generator switches
_PATIENCE = 4  # This many steps with old factors cost about as much as new factors.


class Solution(NamedTuple):
    voltage: Voltage
    surplus: Power  # what generators inject beyond their schedule
    converged: Mask
    holds: NodeMask | None  # which nodes hold their set-point, if any may not


class QLimits(NamedTuple):
    """Bounds on each PV node's surplus Q; infinite elsewhere."""

    lower: Float[np.ndarray, "node variant"]
    upper: Float[np.ndarray, "node variant"]


@dataclass(frozen=True, eq=False)
class Solver:
    equations: Equations
    anchor: Anchor | None
    pv_to_pq: QLimits | None = None
    predicts: bool = True  # whether the anchor's factors suit the candidates

    @cached_property
    def switchable(self) -> Equations:
        """The equations, with an unknown magnitude at every PV node that may become PQ."""
        if self.pv_to_pq is None:
            return self.equations
        limited = np.isfinite(self.pv_to_pq).any(axis=(0, 2))
        return replace(self.equations, unknowns=np.where(limited, 2, self.equations.unknowns))

    @property
    def dtype(self) -> DTypeLike:
        """The precision in which this network's Jacobians are factorised."""
        return FULL_NEWTON.dtype if self.anchor is None else self.anchor.factors.dtype

    def tiling(self) -> tuple[int, int, int]:
        """The candidates in a tile, the tiles in a block, and the least population to shard."""
        nodes = len(self.equations.unknowns)
        # Two sets of factors and a dozen complex arrays are alive at once.
        tile = tile_width(16 * len(self.switchable.tape.matrix.entry) + 400 * nodes, self.cpu_tile)
        tiles_per_block = int(np.clip(_BLOCK_VOLTAGES // (tile * nodes), 1, 16))
        return tile, tiles_per_block, self.fewest_shared

    @property
    def cpu_tile(self) -> int:
        return CPU_TILE if len(self.equations.unknowns) < _HALF_TILE_NODES else CPU_TILE // 2

    @property
    def fewest_shared(self) -> int:
        return _FEWEST_SHARDED_VOLTAGES // len(self.equations.unknowns)

    def solve(self, tiles: Float[Array, "tiles control pop"]) -> Solution:
        """Solve a block of tiles. Every array of the result has a leading axis of tiles."""
        if self.anchor is None:
            flows = lax.map(partial(full_newton, self.equations), tiles)
        else:
            flows = self._finish_stragglers(tiles, lax.map(self._fast_path, tiles))
        return lax.map(lambda each: self._solution(*each), (tiles, flows))

    def solve_tile(self, x: Controls) -> tuple[Solution, Mask]:
        """Solve one tile, and mark its stragglers, which the caller solves without an anchor.

        A solver without an anchor also takes NumPy arrays.
        """
        quick = self.anchor is not None
        flow = self._fast_path(x) if quick else full_newton(self.equations, x)
        return self._solution(x, flow), (flow.error > 1) & quick

    def _solution(self, x: Controls, flow: Flow) -> Solution:
        if self.pv_to_pq is not None:
            return self._enforce_q_limits(x, flow)
        holds = self.equations.holds(x)
        return Solution(joined(flow.voltage), joined(flow.mismatch), flow.error <= 1, holds)

    def _fast_path(self, x: Controls) -> Flow:
        equations, anchor = self.equations, self.anchor
        assert anchor is not None
        case = equations.case(x)
        solvable, expected = jnp.ones(x.shape[1], bool), np.abs(anchor.voltage[:, None]) ** 2
        if not self.predicts and has_voltage_bound(equations):
            start, solvable = materialise(lambda: voltage_bound(equations, case, x, self.dtype))
            flow, expected = flow_at(equations, case, start), start[0] ** 2 + start[1] ** 2
        elif not self.predicts:
            flow = flow_at(equations, case, equations.with_set_points(x, anchor.voltage))
        # Candidates of a small network lie far from its anchor, and soon need factors of their own.
        elif len(equations.unknowns) < LARGE_NETWORK:
            flow = anchor.predicted(equations, case, x)
        else:
            flow = anchor.linearised(equations, x)
            flow = newton.chord_steps(equations, case, anchor.factors, flow, solvable, _PATIENCE)
        options = newton.Options(self.dtype, factorisations=4, setbacks=0, patience=_PATIENCE)
        flow = newton.iterate(equations, case, flow, solvable, options)
        floor = _LOW_VOLTAGE_SHARE**2 * expected
        margin = materialise(lambda: flow.voltage[0] ** 2 + flow.voltage[1] ** 2 - floor)
        error = jnp.where(margin.min(axis=0) < 0, np.inf, flow.error)
        return flow._replace(error=jnp.where(solvable, error, np.nan))

    def _finish_stragglers(self, tiles: Float[Array, "tiles control pop"], flows: Flow) -> Flow:
        """Gather the unsolved candidates into narrow tiles, so that they delay no others."""
        count, _, width = tiles.shape
        narrow = min(width, max(STRAGGLER_TILE, width // 8))
        State = tuple[Flow, Bool[Array, "tiles pop"]]

        def finish_some(state: State) -> State:
            flows, waiting = state
            (picked,) = jnp.nonzero(waiting.ravel(), size=narrow, fill_value=count * width)
            tile, lane = jnp.divmod(picked, width)
            x = tiles.at[tile, :, lane].get(mode="fill", fill_value=jnp.nan).T
            flows = jax.tree.map(
                lambda old, new: old.at[tile, ..., lane].set(jnp.moveaxis(new, -1, 0), mode="drop"),
                flows,
                full_newton(self.equations, x),
            )
            return flows, waiting.at[tile, lane].set(False, mode="drop")

        waiting = flows.error > 1
        return lax.while_loop(lambda state: state[1].any(), finish_some, (flows, waiting))[0]

    def _enforce_q_limits(self, x: Controls, flow: Flow) -> Solution:
        """Fix every generator that is beyond a Q limit at that limit, and solve again."""
        assert self.pv_to_pq is not None
        xp, equations = namespace(x), self.switchable
        options = FULL_NEWTON._replace(patience=3)
        lower, upper = (of_variant(bound, x) for bound in self.pv_to_pq)

        def violated(flow: Flow, case: Case) -> NodeMask:
            q = flow.mismatch[1]
            outside = (q < lower - _Q_SLACK) | (q > upper + _Q_SLACK)
            return outside & case.holds & (flow.error <= 1)

        def switch(state: tuple[Flow, Case]) -> tuple[Flow, Case]:
            flow, case = state
            assert case.holds is not None and case.limit_q is not None
            switched = violated(flow, case)
            limit_q = xp.where(switched, xp.clip(flow.mismatch[1], lower, upper), case.limit_q)
            case = case._replace(holds=case.holds & ~switched, limit_q=limit_q)
            active = switched.any(axis=0)
            restart = flow_at(equations, case, flow.voltage)
            restart = restart._replace(error=xp.where(active, restart.error, flow.error))
            return newton.iterate(equations, case, restart, active, options), case

        shape = flow.voltage.shape[1:]
        case = equations.case(x)._replace(limit_q=xp.zeros(shape))
        if case.holds is None:
            case = case._replace(holds=xp.broadcast_to(self.equations.unknowns[:, None] < 2, shape))
        flow, case = while_loop(xp, lambda state: violated(*state).any(), switch, (flow, case))
        assert case.limit_q is not None
        surplus = complex_of(flow.mismatch[0], flow.mismatch[1] + case.limit_q)
        return Solution(joined(flow.voltage), surplus, flow.error <= 1, case.holds)
