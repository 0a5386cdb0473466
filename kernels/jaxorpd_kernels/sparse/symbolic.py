"""Symbolic LU: lists the operations of a factorisation and of a solve, once for each pattern.

Each node has one or two real unknowns, so the matrix is made of blocks of up to 2 x 2. Pivoting
on whole blocks needs no exchanges, even where a line has no reactance. Every off-diagonal block
ends up multiplied by the inverse of its column's pivot, with its second column negated, which
gives all operations one of three forms. A is a flat array, whose places are called slots:

    update:      A[d] = A[d] + sum(A[a] * A[b] - A[c] * A[e])
    divide:      A[d] = (A[a] * A[b] - A[c] * A[e]) / A[p]
    substitute:  y[d] = y[d] + sum(A[a] * y[b] - A[c] * y[e])
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxorpd_kernels.sparse.ordering import Order, eliminate, filled_pattern
from jaxorpd_kernels.sparse.packing import Operations, Packings

ZERO, ONE = 0, 1  # the slots of A that hold these constants
_DETERMINANT, _SCALE, _UPDATE = range(3)

Indices = Int[np.ndarray, "..."]
ByEntry = Int[np.ndarray, " entry"]


class Slots(NamedTuple):
    """For each slot of A, the element of the matrix that it holds before the factorisation."""

    entry: Int[np.ndarray, " slot"]  # -1 for zero
    equation: Int[np.ndarray, " slot"]  # the row within the entry's block
    unknown: Int[np.ndarray, " slot"]  # the column


@dataclass(frozen=True, eq=False)
class Tape:
    matrix: Slots
    transposed: Slots
    factorisation: Packings
    right_side: Int[np.ndarray, " row"]  # where each row of y is in a flattened pair of arrays
    substitution: Packings
    # The inverse pivots: x = (A[diagonal] * y[row] - A[cross] * y[other row]) / A[divisor].
    rows: Int[np.ndarray, "2 node"]
    diagonal: Int[np.ndarray, "2 node"]
    cross: Int[np.ndarray, "2 node"]
    divisor: Int[np.ndarray, " node"]


def build_tape(unknowns: Int[np.ndarray, " node"], rows: ByEntry, columns: ByEntry) -> Tape:
    """The tape for a symmetric pattern that has no repeats and holds the whole diagonal.

    A node has 0, 1 or 2 unknowns, and at least one node has some. Entries of a node with none are
    ignored.
    """
    if min(rows.min(), columns.min()) < 0 or max(rows.max(), columns.max()) >= len(unknowns):
        raise IndexError("an entry lies outside the matrix")
    return _cached(*(np.asarray(each, np.int64).tobytes() for each in (unknowns, rows, columns)))


@functools.lru_cache(maxsize=8)
def _cached(*pattern: bytes) -> Tape:
    """Cached, since studies of one network differ in numbers more often than in pattern."""
    unknowns, rows, columns = (np.frombuffer(each, np.int64) for each in pattern)
    edges = zip(rows.tolist(), columns.tolist(), strict=True)
    order = list(eliminate(np.flatnonzero(unknowns).tolist(), edges, shallow=True))
    blocks = _Blocks(unknowns, order)

    entries = np.flatnonzero((unknowns[rows] > 0) & (unknowns[columns] > 0))
    i, j = rows[entries].tolist(), columns[entries].tolist()
    direct, mirrored = (
        blocks.slots[[blocks.number[ends] for ends in zip(*pair, strict=True)]]
        for pair in ((i, j), (j, i))
    )

    present = unknowns[:, None] > np.arange(2)
    y_rows = np.cumsum(present).reshape(-1, 2) - 1  # a missing unknown repeats the row before
    node, side = np.nonzero(present)
    pivots = blocks.slots[: len(unknowns)]
    return Tape(
        matrix=blocks.filled(entries, direct),
        transposed=blocks.filled(entries, mirrored.swapaxes(1, 2)),
        factorisation=Packings(_factorisation(blocks, order)),
        right_side=side * len(unknowns) + node,
        substitution=Packings(_substitution(blocks, order, y_rows)),
        rows=np.maximum(y_rows, 0).T,
        diagonal=np.where(unknowns[:, None] == 2, pivots[:, [1, 0], [1, 0]], present * ONE).T,
        cross=pivots[:, [0, 1], [1, 0]].T,
        divisor=blocks.divisor,
    )


class _Blocks:
    """Numbers the blocks of the filled matrix, the diagonal first, and gives them slots."""

    def __init__(self, unknowns: Indices, order: Order) -> None:
        self.number = filled_pattern(len(unknowns), order)
        self.unknowns = unknowns
        has = unknowns[np.array(list(self.number))][:, :, None] > np.arange(2)
        present = has[:, 0, :, None] & has[:, 1, None, :]
        self.slots = np.where(present, ONE + np.cumsum(present).reshape(present.shape), ZERO)
        determinants = self.slots.max() + np.cumsum(unknowns == 2)
        single = np.maximum(self.slots[: len(unknowns), 0, 0], ONE)
        self.divisor = np.where(unknowns == 2, determinants, single)
        self.slot_count = int(determinants[-1]) + 1

    def filled(self, entries: ByEntry, slots: Int[np.ndarray, "entry 2 2"]) -> Slots:
        which, equation, unknown = np.nonzero(slots != ZERO)
        table = np.tile([[-1], [0], [0]], self.slot_count)
        table[:, slots[slots != ZERO]] = entries[which], equation, unknown
        return Slots(*table)


def _factorisation(blocks: _Blocks, order: Order) -> Operations:
    number, count = blocks.number, len(blocks.number)
    program = []  # (kind, target, left, right) by block; pivot k's determinant is block count + k

    def divisor(k: int) -> int:
        return count + k if blocks.unknowns[k] == 2 else k

    for k, later in order:
        if blocks.unknowns[k] == 2:
            program.append((_DETERMINANT, count + k, k, k))
        program += [(_SCALE, number[i, k], k, divisor(k)) for i in later]
        program += [
            (_UPDATE, number[i, j], number[i, k], number[k, j]) for i in later for j in later
        ]
    # Nothing waits for the upper blocks, so they come last and fill the gaps.
    program += [(_SCALE, number[k, j], j, divisor(j)) for k, later in order for j in later]

    kind, target, left, right = np.array(program, int).reshape(-1, 4).T
    slots, rows, owners = blocks.slots, [], []

    def emit(which: Indices, *operands: Indices | int) -> None:
        table = np.stack(np.broadcast_arrays(*operands), axis=1)
        rows.append(table[table[:, 0] != ZERO])
        owners.append(which[table[:, 0] != ZERO])

    which = np.flatnonzero(kind == _DETERMINANT)
    (a, b), (c, d) = slots[left[which]].transpose(1, 2, 0)
    emit(which, blocks.divisor[left[which]], ONE, a, d, b, c)

    which = np.flatnonzero(kind == _SCALE)
    (a, b), (c, d) = slots[left[which]].transpose(1, 2, 0)
    divisors = blocks.divisor[left[which]]
    for first, second in slots[target[which]].transpose(1, 2, 0):
        emit(which, first, divisors, first, np.maximum(d, ONE), second, c)
        emit(which, second, divisors, first, b, second, a)

    which = np.flatnonzero(kind == _UPDATE)
    into, lower, upper = (slots[each[which]].transpose(1, 2, 0) for each in (target, left, right))
    for r, c in np.ndindex(2, 2):
        products = lower[r, 1], upper[1, c], lower[r, 0], upper[0, c]
        emit(which, into[r, c], into[r, c], *products)

    reads = [(a, b, d) if each == _SCALE else (a, b) for each, d, a, b in program]
    adds_to = np.where(kind == _UPDATE, target, count + np.arange(len(kind)))
    idle = [blocks.slot_count, ONE, *[ZERO] * 4]
    return Operations(target, reads, adds_to, np.concatenate(rows), np.concatenate(owners), idle)


def _substitution(blocks: _Blocks, order: Order, y_rows: Indices) -> Operations:
    """The forward and then the backward substitution, without the inverse pivots."""
    pairs = [(i, k) for k, later in order for i in later]
    pairs += [(k, j) for k, later in reversed(order) for j in reversed(later)]
    target, source = np.array(pairs, int).reshape(-1, 2).T
    slots = blocks.slots[[blocks.number[pair] for pair in pairs]]
    owners, r = np.nonzero(slots[:, :, 0] != ZERO)
    first, second = y_rows[source[owners]].T
    rows = np.stack(
        [y_rows[target[owners], r], slots[owners, r, 1], second, slots[owners, r, 0], first], axis=1
    )
    idle = [int(y_rows.max()) + 1, ZERO, 0, ZERO, 0]
    backward = np.arange(len(pairs)) >= len(pairs) // 2
    reads = [(k,) for k in source.tolist()]
    return Operations(target, reads, 2 * target + backward, rows, owners, idle)
