"""The dispatch in products of phasors. Every statement holds at every feasible point.

Beside the nodes' voltages there are three kinds of phasor:

- the voltage behind each controlled tap, which the branch sees;
- for each controlled shunt, its node's voltage times the root of the share of its range in use;
- if asked for, the current that each controlled tap draws from its node.

Steps are left out, so each control may take any value in its range.
"""

import numpy as np
from jaxtyping import Complex, Float, Int
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from jaxorpd.grid.bound.envelope import Envelope, Ranges
from jaxorpd.grid.bound.forms import (
    Linear,
    Statements,
    scaled,
    squared,
    times_conjugate,
)
from jaxorpd.grid.flow.model import Model
from jaxorpd.grid.network import SLACK

Nodes = Int[np.ndarray, " pick"]
Ratios = Complex[np.ndarray, "2 row"]  # the ends of a straight line in the complex plane

# Wider limits only upset the solver, and leaving a limit out is always safe.
_HIGHEST_VOLTAGE = 3.0  # pu
_LARGEST_POWER = 1e4  # in `Relaxation.unit`
_LEAST_SQUARE = 1e-8  # pu² of voltage, which leaves the solver some room


class Relaxation:
    """Powers are in ``unit``, so that the solver's numbers do not depend on the network's base."""

    def __init__(self, model: Model, envelope: Envelope, tap_currents: bool = False) -> None:
        self._model, self._envelope, self._tap_currents = model, envelope, tap_currents
        self._y = y = model.equations.admittance
        injected = np.abs(model.equations.schedule.as_given)
        self.unit = injected.mean() if injected.any() else 1.0  # pu
        self.vm = _within(envelope.vm, _HIGHEST_VOLTAGE)
        self._p, self._q = (
            _within(e / self.unit, _LARGEST_POWER) for e in (envelope.p, envelope.q)
        )

        taps, shunts = len(y.taps.control), len(y.shunts.control)
        starts = np.cumsum([0, y.size, taps, shunts, taps * tap_currents])
        self.phasors = int(starts[-1])
        every = sparse.eye_array(self.phasors, dtype=complex, format="csr")
        self._voltage, self._behind, self._in_use, self._drawn = (
            every[np.arange(*starts[k : k + 2])] for k in range(4)
        )
        self.squares = squared(self._voltage)
        self._ratios = y.taps.offset + y.taps.slope * envelope.controls[:, y.taps.control]
        moved = envelope.controls[:, y.shunts.control] - y.shunts.given
        self._added = y.shunts.admittance * moved / self.unit  # at each end of the range

        # Branch ends: first every from end, and then every to end.
        count = len(y.branch_nodes)
        self._node_at = y.branch_nodes.T.ravel()
        self._tapped = y.taps.end * count + y.taps.branch
        self._opposite = np.roll(np.arange(2 * count), count)
        seen = self._node_at.copy()
        seen[self._tapped] = starts[1] + np.arange(taps)
        own, mutual = (
            np.concatenate([y.branch_values[:, 0, k], y.branch_values[:, 1, 1 - k]]) / self.unit
            for k in (0, 1)
        )
        self._current = scaled(own, every[seen]) + scaled(mutual, every[seen[self._opposite]])
        self._flow = times_conjugate(every[seen], self._current)
        self.loss = self._flow.summed(np.zeros(2 * count, int), 1)
        self.impedances = _impedances(
            seen.reshape(2, -1), own[:count], mutual[:count], self.phasors
        )

    def statements(self, near: Nodes) -> Statements:
        """Everything, with a limit on the current that each of these nodes injects."""
        said = self.balanced_at(np.arange(self._y.size))
        said.between(np.where(self.vm[0] > 0, self.vm[0] ** 2, -np.inf), self.squares, np.inf)
        self._say_ratings(said)
        self._say_angles(said)
        self._say_slack_angles(said)
        if self._tap_currents:
            self._say_currents(said, near)
        return said

    def balanced_at(self, nodes: Nodes) -> Statements:
        """The controls, the highest voltages, and the power of only these nodes."""
        said, y = Statements(), self._y
        in_use, at_shunts = squared(self._in_use), self.squares[y.shunts.node]
        least, most = self._added.conj()
        power = self._flow.summed(self._node_at, y.size)
        power += y.shunt_values.conj() / self.unit * self.squares
        power += (least * at_shunts + (most - least) * in_use).summed(y.shunts.node, y.size)
        for (lower, upper), part in ((self._p, power), (self._q, -1j * power)):
            said.between(lower[nodes], part[nodes], upper[nodes])
        said.between(-np.inf, self.squares, self.vm[1] ** 2)
        said.between(0, at_shunts - in_use, np.inf)
        _say_ratio(said, self._voltage[self.tap_nodes], self._behind, self._ratios)
        return said

    @property
    def tap_nodes(self) -> Nodes:
        return self._node_at[self._tapped]

    @property
    def far_nodes(self) -> Nodes:
        """At the other end of each tap's branch."""
        return self._node_at[self._opposite[self._tapped]]

    def reach(self) -> sparse.csr_array:
        """No phasor's square is above this matrix times the squares of the nodes' voltages."""
        nodes = sparse.eye_array(self._y.size, format="csr")
        shrink = sparse.diags_array(_distance_from_zero(self._ratios) ** -2.0)
        reach = sparse.vstack([nodes, shrink @ nodes[self.tap_nodes], nodes[self._y.shunts.node]])
        if not self._tap_currents:
            return reach.tocsr()
        # The sizes of a row's coefficients add up to 1, so the square is below their mean square.
        of_current = abs(self._inner_currents()[0])[:, : reach.shape[0]] @ reach
        return sparse.vstack([reach, shrink @ of_current], "csr")

    def _inner_currents(self) -> tuple[Linear, Float[np.ndarray, " tap"]]:
        return _normalised(self._current[self._tapped])

    def _say_currents(self, said: Statements, nodes: Nodes) -> None:
        """A tap's one ratio holds for its current too, and a node's current is limited.

        Without this the relaxation can mix a high ratio with a low one, and so acts as a phase
        shifter, with currents that obey no node's balance.
        """
        y, (inner, size) = self._y, self._inner_currents()
        outer = self._voltage[self.tap_nodes]
        v_above, v_below = _from_ends(outer, self._behind, self._ratios)
        i_above, i_below = _from_ends(inner, self._drawn, self._ratios.conj())
        passed = times_conjugate(outer, self._drawn) - times_conjugate(self._behind, inner)
        for zero in (passed, 1j * passed, 1j * times_conjugate(i_above, self._drawn)):
            said.between(0, zero, 0)
        said.semidefinite_pair(
            times_conjugate(v_above, v_below),
            times_conjugate(i_above, i_below),
            times_conjugate(v_above, i_below),
        )

        untapped = np.ones(len(self._node_at))
        untapped[self._tapped] = 0
        middle = y.shunt_values / self.unit + self._sums(y.shunts.node) @ self._added.mean(axis=0)
        spread = self._sums(y.shunts.node) @ np.abs(self._added[1] - self._added[0]) / 2
        injected = self._sums(self._node_at) @ scaled(untapped, self._current)
        injected += self._sums(self.tap_nodes) @ scaled(size, self._drawn)
        injected += scaled(middle, self._voltage)
        power = np.hypot(np.abs(self._p).max(axis=0), np.abs(self._q).max(axis=0))
        with np.errstate(divide="ignore", invalid="ignore"):
            most = power / self.vm[0] + np.where(spread > 0, spread * self.vm[1], 0)
        _say_at_most(said, injected.tocsr()[nodes], most[nodes])

    def _sums(self, nodes: Nodes) -> sparse.csr_array:
        """Adds up rows by their node."""
        places = nodes, np.arange(len(nodes))
        return sparse.csr_array((np.ones(len(nodes)), places), (self._y.size, len(nodes)))

    def _say_ratings(self, said: Statements) -> None:
        useful = self._envelope.rating / self.unit <= _LARGEST_POWER
        ends, rating = self._envelope.rated[useful], self._envelope.rating[useful] / self.unit
        branches, nodes = self._model.network.branches, self._node_at[ends]
        by_current = np.tile(branches.rated_by_current[branches.live], 2)[ends]
        # |S / rating|² <= w, where w is |V|² for a rating by current, and otherwise 1.
        share, w = 2 / rating * self._flow[ends], by_current * self.squares[nodes]
        said.norm_at_most([w, share, 1j * share], w, [2 - by_current, -1.0 * by_current, 0, 0])
        ratio = np.ones(len(self._node_at))
        ratio[self._tapped] = np.abs(self._ratios).max(axis=0)
        with np.errstate(divide="ignore"):
            most = rating * ratio[ends] / np.where(by_current, 1, self.vm[0, nodes])
        _say_at_most(said, self._current[ends], most)

    def _say_angles(self, said: Statements) -> None:
        """A range of more than half a turn has the whole plane as its convex hull."""
        angle = np.clip(self._envelope.angle, -np.pi, np.pi)
        convex = angle[1] - angle[0] < np.pi
        lower, upper = angle[:, convex]
        start, end = self._model.network.branches.nodes[self._envelope.angled[convex]].T
        turn = times_conjugate(self._voltage[start], self._voltage[end])
        said.between(0, -1j * np.exp(-1j * lower) * turn, np.inf)
        said.between(0, 1j * np.exp(-1j * upper) * turn, np.inf)
        chord = self.vm[0, start] * self.vm[0, end] * np.cos((upper - lower) / 2)
        said.between(chord, np.exp(-0.5j * (lower + upper)) * turn, np.inf)

    def _say_slack_angles(self, said: Statements) -> None:
        """The slacks of one island keep the angles between them."""
        y, nodes = self._y, self._model.network.nodes
        joined = sparse.csr_array((np.ones(len(y.rows)), (y.rows, y.columns)), (y.size, y.size))
        island = connected_components(joined, directed=False)[1]
        slacks = np.flatnonzero((nodes.kind == SLACK) & (self.vm[0] > 0) & np.isfinite(self.vm[1]))
        slacks = slacks[np.argsort(island[slacks], kind="stable")]
        together = island[slacks[1:]] == island[slacks[:-1]]
        first, second = slacks[:-1][together], slacks[1:][together]
        turn = np.exp(1j * np.angle(nodes.start[first] / nodes.start[second]))
        ratios = turn * self.vm[:, first] / self.vm[::-1, second]
        _say_ratio(said, self._voltage[first], self._voltage[second], ratios)


def _impedances(
    ends: Int[np.ndarray, "2 branch"],
    own: Complex[np.ndarray, " branch"],
    mutual: Complex[np.ndarray, " branch"],
    phasors: int,
) -> sparse.csr_array:
    """Between the phasors that branches join. A ratio or a shift keeps those apart too."""
    size = np.abs(mutual)
    closeness = size**2 / np.maximum(size + np.abs(own + mutual) ** 2, np.finfo(float).tiny)
    parallel = sparse.csr_array((closeness, tuple(ends)), (phasors, phasors))
    parallel.eliminate_zeros()
    parallel.data = 1 / parallel.data
    return parallel


def _say_ratio(said: Statements, top: Linear, bottom: Linear, ratios: Ratios) -> None:
    """``top / bottom`` lies on the line between the ratios."""
    above, below = _from_ends(top, bottom, ratios)
    said.between(0, 1j * times_conjugate(above, bottom), 0)
    said.between(0, times_conjugate(above, below), np.inf)


def _from_ends(top: Linear, bottom: Linear, ratios: Ratios) -> tuple[Linear, Linear]:
    """``bottom`` times how far ``top / bottom`` is along the line, and how far from its end."""
    back = np.exp(-1j * np.angle(ratios[1] - ratios[0]))
    return (
        scaled(back, top - scaled(ratios[0], bottom)),
        scaled(back, scaled(ratios[1], bottom) - top),
    )


def _distance_from_zero(ratios: Ratios) -> Float[np.ndarray, " row"]:
    along = ratios * np.exp(-1j * np.angle(ratios[1] - ratios[0]))
    return np.hypot(np.clip(0, *along.real), along[0].imag)


def _say_at_most(said: Statements, currents: Linear, most: Float[np.ndarray, " row"]) -> None:
    limited = np.flatnonzero(np.isfinite(most))
    rows, size = _normalised(currents[limited])
    said.between(-np.inf, squared(rows), np.maximum((most[limited] / size) ** 2, _LEAST_SQUARE))


def _normalised(linear: Linear) -> tuple[Linear, Float[np.ndarray, " row"]]:
    """Each row over the sum of its coefficients' sizes, and those sums."""
    size = abs(linear).sum(axis=1)
    size = np.where(size > 0, size, 1.0)
    return scaled(1 / size, linear), size


def _within(ranges: Ranges, largest: float) -> Ranges:
    lower, upper = ranges
    return np.array(
        [np.where(lower < -largest, -np.inf, lower), np.where(upper > largest, np.inf, upper)]
    )
