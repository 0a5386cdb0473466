"""The node admittance matrix Y, of which taps, shunts and switches change a few entries."""

import operator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Int

from jaxorpd_kernels.arrays import Controls, Pairs, Point, joined, namespace, pairs_of
from jaxorpd_kernels.fusion import materialise
from jaxorpd_kernels.sparse.rows import rank_within, row_sums, take, take_both, take_flat
from jaxorpd_kernels.sparse.symbolic import Slots

# A slab holds one constant entry of every row of Y. Entries beyond the slabs are summed apart.
_MOST_SLABS = 6
_ROWS_THAT_FIT = 0.8  # the share of the rows that should fit in the slabs

Phasors = Complex[Array, "node pop"]  # a voltage or a current at each node
Changes = Complex[Array, "changed pop"]  # added to the entries that vary; the last row is zero


class Taps(NamedTuple):
    """Tap controls. Each divides the voltage at one end of its branch by ``offset + slope * x``."""

    control: Int[np.ndarray, " tap"]
    branch: Int[np.ndarray, " tap"]
    end: Int[np.ndarray, " tap"]
    offset: Complex[np.ndarray, " tap"]
    slope: Complex[np.ndarray, " tap"]


class Shunts(NamedTuple):
    """Shunt controls. Each adds ``admittance * (x - given)`` to its node."""

    control: Int[np.ndarray, " shunt"]
    node: Int[np.ndarray, " shunt"]
    admittance: Complex[np.ndarray, " shunt"]
    given: Float[np.ndarray, " shunt"]


class Switches(NamedTuple):
    """Switches. Each adds ``change * x`` to a branch. If open, x is 1 and its taps are ignored."""

    control: Int[np.ndarray, " switch"]
    branch: Int[np.ndarray, " switch"]
    change: Complex[np.ndarray, "switch 2 2"]


@dataclass(frozen=True, eq=False)
class Admittance:
    """Y as a list of entries: the diagonal first, then the others that vary, then the rest."""

    size: int
    rows: Int[np.ndarray, " entry"]
    columns: Int[np.ndarray, " entry"]
    values: Complex[np.ndarray, " entry"]
    change_row: Int[np.ndarray, " entry"]  # where an entry is in Changes, or -1
    branch_nodes: Int[np.ndarray, "branch 2"]
    branch_values: Complex[np.ndarray, "branch 2 2"]
    shunt_values: Complex[np.ndarray, " node"]
    taps: Taps
    shunts: Shunts
    switches: Switches
    # A change is a sum of terms, each a constant times a function of one control.
    term_entry: Int[np.ndarray, " term"]
    term_value: Complex[np.ndarray, " term"]

    @classmethod
    def build(
        cls,
        branch_nodes: Int[np.ndarray, "branch 2"],
        branch_values: Complex[np.ndarray, "branch 2 2"],
        shunt_values: Complex[np.ndarray, " node"],
        taps: Taps,
        shunts: Shunts,
        switches: Switches,
    ) -> "Admittance":
        size = len(shunt_values)
        for nodes in (branch_nodes, shunts.node):
            if ((nodes < 0) | (nodes >= size)).any():
                raise IndexError("a branch or shunt is at a node that does not exist")
        keys = branch_nodes[:, :, None] * size + branch_nodes[:, None, :]
        diagonal = np.arange(size) * (size + 1)
        near, far = taps.end, 1 - taps.end
        tapped = np.tile(taps.branch, 3), np.r_[near, near, far], np.r_[near, far, near]
        term_keys = np.r_[keys[tapped], diagonal[shunts.node], keys[switches.branch].ravel()]
        ordered = np.concatenate([diagonal, term_keys, keys.ravel()])
        unique, first = np.unique(ordered, return_index=True)
        entry_of_unique = np.argsort(np.argsort(first))

        def entry(key: Int[np.ndarray, "..."]) -> Int[np.ndarray, "..."]:
            return entry_of_unique[np.searchsorted(unique, key)]

        values = np.zeros(len(unique), complex)
        values[:size] = shunt_values
        np.add.at(values, entry(keys), branch_values)
        varying = np.unique(entry(term_keys))
        change_row = np.full(len(unique), -1)
        change_row[varying] = np.arange(len(varying))
        rows, columns = np.divmod(ordered[np.sort(first)], size)
        return cls(
            *(size, rows, columns, values, change_row, branch_nodes, branch_values, shunt_values),
            taps=taps,
            shunts=shunts,
            switches=switches,
            term_entry=entry(term_keys),
            term_value=np.r_[branch_values[tapped], shunts.admittance, switches.change.ravel()],
        )

    @property
    def term_control(self) -> Int[np.ndarray, " term"]:
        linear = self.shunts.control, self.switches.control.repeat(4)
        return np.concatenate([*[self.taps.control] * 3, *linear])

    def term_slopes(self, x: Point) -> Complex[np.ndarray, " term"]:
        """The derivative of each term by its control."""
        inverse = 1 / (self.taps.offset + self.taps.slope * x[self.taps.control])
        slope = -self.taps.slope * inverse**2
        square = 2 * (slope * inverse.conj()).real
        ones = np.ones(len(self.term_value) - 3 * len(slope))
        return self.term_value * np.concatenate([square, slope.conj(), slope, ones])

    def changes(self, x: Controls) -> Changes:
        return joined(self.change_pairs(x))

    def change_pairs(self, x: Controls) -> Pairs:
        """The changes of the entries that vary: a sparse real matrix times functions of ``x``."""
        xp, taps, count = namespace(x), len(self.taps.control), self.change_row.max() + 2
        if not self.term_value.any():
            return xp.zeros((2, count, x.shape[1]))

        def functions() -> Float[Array, "3*tap+shunt+switch pop"]:
            real, imag = pairs_of(self._inverse_ratios(x))
            moved = take(x, self.shunts.control) - self.shunts.given[:, None]
            opened = take(x, self.switches.control)
            return xp.concatenate([real**2 + imag**2 - 1, real - 1, imag, moved, opened])

        # A term is a constant times one function, or for the two beside the diagonal, times two.
        own, shunts = np.arange(len(self.term_value)), len(self.shunts.control)
        first, second, third, shunt, rest = np.split(own, np.cumsum([taps] * 3 + [shunts]))
        switch = 3 * taps + shunts + np.arange(len(rest)) // 4
        term = np.r_[own, second, third]
        function = np.r_[first, second, second, shunt, switch, third, third]
        turn = np.repeat([1, -1j, 1j], [len(own), taps, taps])
        weights = pairs_of(turn * self.term_value[term])
        part, pick = np.nonzero(weights)
        weight, function = np.append(weights[part, pick], 0), np.append(function[pick], 0)
        table = materialise(functions, xp)
        rows = part * count + self.change_row[self.term_entry[term[pick]]]
        sums = row_sums(rows, 2 * count, lambda k: weight[k, None] * take(table, function[k]), xp)
        return sums.reshape(2, count, -1)

    def entries(self, changes: Pairs, entry: Int[np.ndarray, " pick"]) -> list[Any]:
        """G and B of the picked entries, which are constants if none varies. Entry -1 is zero."""
        values = pairs_of(np.append(self.values, 0)[entry, None]).astype(changes.dtype)
        row = np.append(self.change_row, -1)[entry]
        if (row < 0).all():
            return list(values)
        return list(map(operator.add, values, take_both(changes, row % changes.shape[1])))

    def blocks(self, changes: Pairs, slots: Slots) -> Float[Array, "slot pop"]:
        """The matrix for a tape, in which a complex entry is the block [[g, -b], [b, g]]."""
        entry, equation, unknown = slots
        g, b = self.entries(changes, entry)
        return (equation == unknown)[:, None] * g + (equation - unknown)[:, None] * b

    def currents(self, changes: Pairs, voltage: Pairs) -> Pairs:
        return self._summed(changes, voltage, np.arange(len(self.rows)), self.rows, self.size)

    def powers(self, changes: Pairs, voltage: Pairs) -> Pairs:
        """P and Q at each node, in one pass over the diagonal and a few constant entries a row.

        Q is the P that j times the admittances would give, so one formula serves both.
        """
        xp, turn = namespace(voltage), np.array([1, 1j])[:, None, None]
        values, columns = np.append(self.values, 0), np.append(self.columns, 0)
        slabs, rest = self._slabs
        long_rows, compact = np.unique(self.rows[rest], return_inverse=True)
        count = len(long_rows) + 1  # the last stays zero
        tail = materialise(lambda: self._summed(changes, voltage, rest, compact, count), xp)
        place = np.full(self.size, count - 1)
        place[long_rows] = np.arange(count - 1)

        dtype, side = voltage.dtype, np.arange(2)[:, None]
        sign = np.array([1, -1], dtype)[:, None, None]
        change = self.change_row[: self.size] % changes.shape[1] + side * changes.shape[1]
        own = (turn * values[: self.size, None]).real.astype(dtype)
        own = own + sign * take_flat(changes, change)
        real = own * voltage[0] + sign * take_flat(tail, place + count * side)
        imag = own * voltage[1] + take_flat(tail, place + count * (1 - side))
        for slab in slabs:
            g, b = pairs_of(turn * values[slab, None]).astype(dtype)
            e, f = take_both(voltage, np.tile(columns[slab], (2, 1)))
            real, imag = real + g * e - b * f, imag + g * f + b * e
        return voltage[0] * real + voltage[1] * imag

    @cached_property
    def _slabs(self) -> tuple[Int[np.ndarray, "slab node"], Int[np.ndarray, " rest"]]:
        """The slabs' entries, padded with -1, and the other entries beside the diagonal."""
        beside = np.arange(self.size, len(self.rows))
        fixed = beside[self.change_row[beside] < 0]
        rank = rank_within(self.rows[fixed])
        lengths = np.bincount(self.rows[fixed], minlength=self.size)
        width = min(int(np.quantile(lengths, _ROWS_THAT_FIT)), _MOST_SLABS)
        slabs = np.full((width, self.size), -1)
        slabs[rank[rank < width], self.rows[fixed[rank < width]]] = fixed[rank < width]
        return slabs, np.setdiff1d(beside, slabs)

    def _summed(
        self,
        changes: Pairs,
        voltage: Pairs,
        entries: Int[np.ndarray, " pick"],
        rows: Int[np.ndarray, " pick"],
        count: int,
    ) -> Pairs:
        """The currents through some entries, summed by row as a real matrix of twice the size."""
        part, entry = np.repeat([0, 1, 0], [len(rows), len(rows), 1]), np.r_[entries, entries, -1]

        def term(k: Int[np.ndarray, " row"]) -> Float[Array, "row pop"]:
            g, b = self.entries(changes, entry[k])
            same, other = (
                take_flat(voltage, (part[k] ^ flip) * self.size + self.columns[entry[k]])
                for flip in (0, 1)
            )
            return g * same + (2 * part[k, None] - 1).astype(voltage.dtype) * b * other

        sums = row_sums(np.r_[rows, count + rows], 2 * count, term, namespace(voltage))
        return sums.reshape(2, count, -1)

    def transposable_currents(self, changes: Changes, voltage: Phasors) -> Phasors:
        """``currents`` with an explicit transpose, since JAX's own would be a slow scatter."""

        def product(transposed: bool, _: object, vector: Array) -> Phasors:
            rows, columns = (self.columns, self.rows) if transposed else (self.rows, self.columns)
            values, columns = np.append(self.values, 0)[:, None], np.append(columns, 0)
            vector = materialise(lambda: vector + 0)
            return materialise(
                lambda: row_sums(rows, self.size, lambda k: values[k] * take(vector, columns[k]))
            )

        # The one way to name a transpose that works under vmap and to any order. With constant
        # entries, the inverse that the first argument stands for is never called.
        fixed = lax.custom_linear_solve(
            lambda vector: vector, voltage, partial(product, False), partial(product, True)
        )
        return fixed + self.change_currents(changes, voltage)

    def change_currents(self, changes: Changes, voltage: Phasors) -> Phasors:
        """The part of the currents that comes from the changes."""
        varying = np.flatnonzero(self.change_row >= 0)
        columns = np.append(self.columns[varying], 0)
        return row_sums(
            self.rows[varying],
            self.size,
            lambda k: take(changes, k % len(changes)) * take(voltage, columns[k]),
        )

    def shunt_draw(self, x: Controls, voltage: Phasors) -> Float[Array, " pop"]:
        """The active power that shunt conductances consume."""
        square = voltage.real**2 + voltage.imag**2
        draw = namespace(x).zeros(x.shape[1])
        if len(node := np.flatnonzero(self.shunt_values.real)):
            draw += (self.shunt_values.real[node, None] * take(square, node)).sum(axis=0)
        is_lossy = self.shunts.admittance.real != 0
        control, node, value, given = (part[is_lossy] for part in self.shunts)
        if len(node):
            moved = take(x, control) - given[:, None]
            draw += (value.real[:, None] * moved * take(square, node)).sum(axis=0)
        return draw

    def branch_powers(self, x: Controls, voltage: Phasors) -> list[Complex[Array, "branch pop"]]:
        """The power that enters each branch at its from end, and at its to end."""
        factors = self.tap_factors(x)
        inner = [take(voltage, self.branch_nodes[:, e]) * factors[e] for e in (0, 1)]
        y: Any = self.branch_values[..., None]
        if len(self.switches.branch):
            change = np.zeros_like(y)
            change[self.switches.branch] = self.switches.change[..., None]
            y = y + change * self.are_open(x)[:, None, None]
        return [inner[e] * (y[:, e, 0] * inner[0] + y[:, e, 1] * inner[1]).conj() for e in (0, 1)]

    def tap_factors(self, x: Controls) -> list[Complex[Array, "branch pop"]]:
        """What the moved taps multiply the voltage by at each from end, and at each to end."""
        tap = np.full(self.branch_nodes.shape, len(self.taps.control))
        tap[self.taps.branch, self.taps.end] = np.arange(len(self.taps.control))
        xp = namespace(x)
        inverse = xp.concatenate([self._inverse_ratios(x), xp.ones((1, x.shape[1]))])
        return [take(inverse, tap[:, e]) for e in (0, 1)]

    def are_open(self, x: Controls) -> Float[Array, "branch pop"]:
        control = np.full(len(self.branch_nodes), -1)
        control[self.switches.branch] = self.switches.control
        return take(x, np.maximum(control, 0)) * (control >= 0)[:, None]

    def _inverse_ratios(self, x: Controls) -> Complex[Array, "tap pop"]:
        ratio = self.taps.offset[:, None] + self.taps.slope[:, None] * take(x, self.taps.control)
        if np.isin(self.taps.branch, self.switches.branch).any():
            ratio = namespace(x).where(take(self.are_open(x), self.taps.branch) > 0, 1, ratio)
        return ratio.conj() * (1 / (ratio.real**2 + ratio.imag**2))
