"""The dispatch as constraints on quadratic forms of phasors, all valid at every feasible point.

The vector of phasors holds the nodes' voltages, and then three kinds of auxiliary phasor:

- each controlled tap's internal voltage, between its ideal transformer and the rest of the branch;
- for each controlled shunt, V * sqrt(s), where s in [0, 1] is the fraction of its range in use;
- optionally, the current that each controlled tap draws from its node.

Discrete steps are relaxed, so each control may take any value in its range.
"""

import numpy as np
from jaxtyping import Complex, Float, Int
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from jaxorpd.grid.bound.envelope import Envelope, Ranges
from jaxorpd.grid.bound.forms import Constraints, Linear, scaled, squared, times_conjugate
from jaxorpd.grid.flow.model import Model
from jaxorpd.grid.network import SLACK

Nodes = Int[np.ndarray, " pick"]
Magnitudes = Float[np.ndarray, " row"]
Admittances = Complex[np.ndarray, " branch"]
Ratios = Complex[np.ndarray, "2 row"]  # The two ends of a line segment in the complex plane.

# Wider limits are dropped: they harm the conditioning, and the bound is valid without them.
_HIGHEST_VOLTAGE = 3.0  # pu
_LARGEST_POWER = 1e4  # In units of `Relaxation.base`.
_LEAST_SQUARE = 1e-8  # In pu². Normalised current limits are at least this, to keep an interior.


class Relaxation:
    """Builds the constraints of a dispatch, and the forms of its loss and of each node's |V|².

    Powers are in units of ``base``, the mean injection, so that the MVA base has no effect.
    """

    def __init__(self, model: Model, envelope: Envelope, tap_currents: bool = False) -> None:
        self._model, self._envelope, self._has_tap_currents = model, envelope, tap_currents
        self._y = y = model.equations.admittance
        injected = np.abs(model.equations.schedule.as_given)
        self.base = injected.mean() if injected.any() else 1.0  # pu
        self.vm = _drop_wide_limits(envelope.vm, _HIGHEST_VOLTAGE)
        self._p = _drop_wide_limits(envelope.p / self.base, _LARGEST_POWER)
        self._q = _drop_wide_limits(envelope.q / self.base, _LARGEST_POWER)

        taps, shunts = len(y.taps.control), len(y.shunts.control)
        starts = np.cumsum([0, y.size, taps, shunts, taps if tap_currents else 0])
        self.phasors = int(starts[-1])
        identity = sparse.eye_array(self.phasors, dtype=complex, format="csr")
        self._voltage, self._internal, self._shunt_voltage, self._tap_current = (
            identity[np.arange(*starts[k : k + 2])] for k in range(4)
        )
        self.squares = squared(self._voltage)
        self._ratios = y.taps.offset + y.taps.slope * envelope.controls[:, y.taps.control]
        moved = envelope.controls[:, y.shunts.control] - y.shunts.given
        self._added_shunt = y.shunts.admittance * moved / self.base  # At both ends of the range.

        # Branch ends are numbered with all the from ends first, and then all the to ends.
        count = len(y.branch_nodes)
        self._node_at = y.branch_nodes.T.ravel()
        self._tapped = y.taps.end * count + y.taps.branch
        self._opposite = np.roll(np.arange(2 * count), count)
        self.tap_nodes = self._node_at[self._tapped]
        self.far_nodes = self._node_at[self._opposite[self._tapped]]  # Across each tap's branch.
        terminal = self._node_at.copy()  # The phasor at each end of a branch's admittance.
        terminal[self._tapped] = starts[1] + np.arange(taps)
        y_self, y_mutual = (
            np.concatenate([y.branch_values[:, 0, k], y.branch_values[:, 1, 1 - k]]) / self.base
            for k in (0, 1)
        )
        v_near, v_far = identity[terminal], identity[terminal[self._opposite]]
        self._current = scaled(y_self, v_near) + scaled(y_mutual, v_far)
        self._flow = times_conjugate(v_near, self._current)
        self.loss = self._flow.summed(np.zeros(2 * count, int), 1)
        ends = terminal.reshape(2, -1)
        self.impedances = _impedances(ends, y_self[:count], y_mutual[:count], self.phasors)

    def constraints(self, current_limited: Nodes) -> Constraints:
        """All constraints. With tap currents, these nodes' injected currents are limited too."""
        constraints = self.power_balance(np.arange(self._y.size))
        lowest = np.where(self.vm[0] > 0, self.vm[0] ** 2, -np.inf)
        constraints.between(lowest, self.squares, np.inf)
        self._add_ratings(constraints)
        self._add_angle_limits(constraints)
        self._add_slack_angles(constraints)
        if self._has_tap_currents:
            self._add_tap_currents(constraints, current_limited)
        return constraints

    def power_balance(self, nodes: Nodes) -> Constraints:
        """The power balance of these nodes, with all control ranges and upper voltage limits."""
        constraints, y = Constraints(), self._y
        in_use, at_shunts = squared(self._shunt_voltage), self.squares[y.shunts.node]
        least, most = self._added_shunt.conj()  # The power is linear in in_use = s |V|² <= |V|².
        power = self._flow.summed(self._node_at, y.size)
        power += y.shunt_values.conj() / self.base * self.squares
        power += (least * at_shunts + (most - least) * in_use).summed(y.shunts.node, y.size)
        for (lower, upper), part in ((self._p, power), (self._q, -1j * power)):
            constraints.between(lower[nodes], part[nodes], upper[nodes])
        constraints.between(-np.inf, self.squares, self.vm[1] ** 2)
        constraints.between(0, at_shunts - in_use, np.inf)
        _add_ratio(constraints, self._voltage[self.tap_nodes], self._internal, self._ratios)
        return constraints

    def square_bounds(self) -> sparse.csr_array:
        """A matrix M such that the phasors' squared magnitudes are at most M @ the nodes' |V|²."""
        nodes = sparse.eye_array(self._y.size, format="csr")
        per_ratio = sparse.diags_array(_distance_from_zero(self._ratios) ** -2.0)
        of_taps = per_ratio @ nodes[self.tap_nodes]
        bounds = sparse.vstack([nodes, of_taps, nodes[self._y.shunts.node]])
        if not self._has_tap_currents:
            return bounds.tocsr()
        # A normalised current has sum |a_k| = 1, and so |sum a_k V_k|² <= sum |a_k| |V_k|².
        currents, _ = _normalised(self._current[self._tapped])
        of_current = abs(currents)[:, : bounds.shape[0]] @ bounds
        return sparse.vstack([bounds, per_ratio @ of_current], "csr")

    def _add_tap_currents(self, constraints: Constraints, nodes: Nodes) -> None:
        """Apply each tap's ratio to its current too, and limit the current that ``nodes`` inject.

        Without these valid inequalities the relaxation can mix a high ratio with a low one. The tap
        then acts as a phase shifter, with currents that obey no node's balance.
        """
        y, v_node, i_node = self._y, self._voltage[self.tap_nodes], self._tap_current
        i_internal, size = _normalised(self._current[self._tapped])
        v_above, v_below = _offsets_from_ends(v_node, self._internal, self._ratios)
        i_above, i_below = _offsets_from_ends(i_internal, i_node, self._ratios.conj())
        absorbed = times_conjugate(v_node, i_node) - times_conjugate(self._internal, i_internal)
        # An ideal transformer absorbs no P or Q, and its currents' ratio is on the conjugate line.
        for zero in (absorbed, 1j * absorbed, 1j * times_conjugate(i_above, i_node)):
            constraints.between(0, zero, 0)
        constraints.semidefinite_2x2(
            times_conjugate(v_above, v_below),
            times_conjugate(i_above, i_below),
            times_conjugate(v_above, i_below),
        )

        # |I| <= |S| / Vmin, plus the current of a shunt's departure from the middle of its range.
        untapped = np.ones(len(self._node_at))
        untapped[self._tapped] = 0
        of_shunts = self._incidence(y.shunts.node)
        middle = y.shunt_values / self.base + of_shunts @ self._added_shunt.mean(axis=0)
        spread = of_shunts @ np.abs(self._added_shunt[1] - self._added_shunt[0]) / 2
        injected = self._incidence(self._node_at) @ scaled(untapped, self._current)
        injected += self._incidence(self.tap_nodes) @ scaled(size, i_node)
        injected += scaled(middle, self._voltage)
        power = np.hypot(np.abs(self._p).max(axis=0), np.abs(self._q).max(axis=0))
        with np.errstate(divide="ignore", invalid="ignore"):
            most = power / self.vm[0] + np.where(spread > 0, spread * self.vm[1], 0)
        _limit_currents(constraints, injected.tocsr()[nodes], most[nodes])

    def _incidence(self, nodes: Nodes) -> sparse.csr_array:
        """The matrix that sums, for each node, the elements that are at that node."""
        places = nodes, np.arange(len(nodes))
        return sparse.csr_array((np.ones(len(nodes)), places), (self._y.size, len(nodes)))

    def _add_ratings(self, constraints: Constraints) -> None:
        useful = self._envelope.rating / self.base <= _LARGEST_POWER
        ends, rating = self._envelope.rated[useful], self._envelope.rating[useful] / self.base
        branches, nodes = self._model.network.branches, self._node_at[ends]
        by_current = np.tile(branches.rated_by_current[branches.live], 2)[ends]
        # |S / rating|² <= w, where w is |V|² for a rating by current, and otherwise 1.
        share, w = 2 / rating * self._flow[ends], by_current * self.squares[nodes]
        offsets = [2 - by_current, -1.0 * by_current, 0, 0]
        constraints.norm_at_most([w, share, 1j * share], w, offsets)
        # A rating also limits the current, to S / Vmin, times the largest ratio if there is a tap.
        ratio = np.ones(len(self._node_at))
        ratio[self._tapped] = np.abs(self._ratios).max(axis=0)
        with np.errstate(divide="ignore"):
            most = rating * ratio[ends] / np.where(by_current, 1, self.vm[0, nodes])
        _limit_currents(constraints, self._current[ends], most)

    def _add_angle_limits(self, constraints: Constraints) -> None:
        """Keep each W_ij in the sector of its angle limits, beyond the chord that Vmin gives."""
        angle = np.clip(self._envelope.angle, -np.pi, np.pi)
        convex = angle[1] - angle[0] < np.pi  # A wider sector's convex hull is the whole plane.
        lower, upper = angle[:, convex]
        start, end = self._model.network.branches.nodes[self._envelope.angled[convex]].T
        w_ij = times_conjugate(self._voltage[start], self._voltage[end])
        constraints.between(0, -1j * np.exp(-1j * lower) * w_ij, np.inf)
        constraints.between(0, 1j * np.exp(-1j * upper) * w_ij, np.inf)
        chord = self.vm[0, start] * self.vm[0, end] * np.cos((upper - lower) / 2)
        constraints.between(chord, np.exp(-0.5j * (lower + upper)) * w_ij, np.inf)

    def _add_slack_angles(self, constraints: Constraints) -> None:
        """Fix the angle differences between the slacks of each island."""
        y, nodes = self._y, self._model.network.nodes
        joined = sparse.csr_array((np.ones(len(y.rows)), (y.rows, y.columns)), (y.size, y.size))
        island = connected_components(joined, directed=False)[1]
        slacks = np.flatnonzero((nodes.kind == SLACK) & (self.vm[0] > 0) & np.isfinite(self.vm[1]))
        slacks = slacks[np.argsort(island[slacks], kind="stable")]
        together = island[slacks[1:]] == island[slacks[:-1]]
        first, second = slacks[:-1][together], slacks[1:][together]
        rotation = np.exp(1j * np.angle(nodes.start[first] / nodes.start[second]))
        ratios = rotation * self.vm[:, first] / self.vm[::-1, second]
        _add_ratio(constraints, self._voltage[first], self._voltage[second], ratios)


def _impedances(
    ends: Int[np.ndarray, "2 branch"], y_self: Admittances, y_mutual: Admittances, phasors: int
) -> sparse.csr_array:
    """The impedances between phasors, for scaling. An off-nominal ratio or shift adds to them."""
    size = np.abs(y_mutual)
    admittance = size**2 / np.maximum(size + np.abs(y_self + y_mutual) ** 2, np.finfo(float).tiny)
    parallel = sparse.csr_array((admittance, tuple(ends)), (phasors, phasors))
    parallel.eliminate_zeros()
    parallel.data = 1 / parallel.data
    return parallel


def _add_ratio(constraints: Constraints, top: Linear, bottom: Linear, ratios: Ratios) -> None:
    """Constrain ``top / bottom`` to the line segment between the two ratios."""
    above, below = _offsets_from_ends(top, bottom, ratios)
    constraints.between(0, 1j * times_conjugate(above, bottom), 0)
    constraints.between(0, times_conjugate(above, below), np.inf)


def _offsets_from_ends(top: Linear, bottom: Linear, ratios: Ratios) -> tuple[Linear, Linear]:
    """``bottom`` times the distances of ``top / bottom`` from the segment's start and its end."""
    rotation = np.exp(-1j * np.angle(ratios[1] - ratios[0]))
    above, below = top - scaled(ratios[0], bottom), scaled(ratios[1], bottom) - top
    return scaled(rotation, above), scaled(rotation, below)


def _distance_from_zero(ratios: Ratios) -> Magnitudes:
    along = ratios * np.exp(-1j * np.angle(ratios[1] - ratios[0]))
    return np.hypot(np.clip(0, *along.real), along[0].imag)


def _limit_currents(constraints: Constraints, currents: Linear, most: Magnitudes) -> None:
    limited = np.flatnonzero(np.isfinite(most))
    rows, size = _normalised(currents[limited])
    highest = np.maximum((most[limited] / size) ** 2, _LEAST_SQUARE)
    constraints.between(-np.inf, squared(rows), highest)


def _normalised(linear: Linear) -> tuple[Linear, Magnitudes]:
    """Each row divided by its 1-norm, and those norms."""
    size = abs(linear).sum(axis=1)
    size = np.where(size > 0, size, 1.0)
    return scaled(1 / size, linear), size


def _drop_wide_limits(ranges: Ranges, largest: float) -> Ranges:
    lower, upper = ranges
    return np.where([lower < -largest, upper > largest], [[-np.inf], [np.inf]], ranges)
