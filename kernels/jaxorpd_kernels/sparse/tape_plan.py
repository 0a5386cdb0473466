"""A sparse LU factorisation, written down once per pattern as a tape of steps.

Each node has one or two real unknowns, so the matrix is made of blocks of up to 2 x 2. Pivoting
on whole blocks needs no exchanges, even where a line has no reactance. Every off-diagonal block
ends up multiplied by the inverse of its column's pivot, with its second column negated, which
gives all operations one of three forms:

    update:      A[d] = A[d] + sum(A[a] * A[b] - A[c] * A[e])
    divide:      A[d] = (A[a] * A[b] - A[c] * A[e]) / A[p]
    substitute:  y[d] = y[d] + sum(A[a] * y[b] - A[c] * y[e])
"""

import functools
from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxorpd_kernels.sparse.ordering import eliminate
from jaxorpd_kernels.sparse.packing import Operations, Packings

ZERO, ONE = 0, 1  # the slots of A that hold these constants
_DETERMINANT, _SCALE, _UPDATE = range(3)

Indices = Int[np.ndarray, "..."]


class Slots(NamedTuple):
    """Which number of the matrix each slot of A starts with."""

    entry: Int[np.ndarray, " slot"]  # -1 for zero
    equation: Int[np.ndarray, " slot"]  # the row within the entry's block
    unknown: Int[np.ndarray, " slot"]  # the column


@dataclass(frozen=True, eq=False)
class Tape:
    matrix: Slots
    transposed: Slots
    factorisation: Packings
    right_side: Int[np.ndarray, " row"]  # y's rows among those of a pair of arrays
    substitution: Packings
    # The inverse pivots: x = (A[own] * y[row] - A[cross] * y[other row]) / A[divisor].
    rows: Int[np.ndarray, "2 node"]
    own: Int[np.ndarray, "2 node"]
    cross: Int[np.ndarray, "2 node"]
    divisor: Int[np.ndarray, " node"]


def plan_tape(
    unknowns: Int[np.ndarray, " node"],
    rows: Int[np.ndarray, " entry"],
    columns: Int[np.ndarray, " entry"],
) -> Tape:
    """For a symmetric pattern that has no repeats and holds the whole diagonal.

    A node has 0, 1 or 2 unknowns, and at least one node has some. Entries of a node with none are
    ignored.
    """
    if min(rows.min(), columns.min()) < 0 or max(rows.max(), columns.max()) >= len(unknowns):
        raise IndexError("an entry lies outside the matrix")
    return _planned(*(np.asarray(each, np.int64).tobytes() for each in (unknowns, rows, columns)))


@functools.lru_cache(maxsize=8)
def _planned(*pattern: bytes) -> Tape:
    """Kept, since studies of one network differ in their numbers more often than in this."""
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
        own=np.where(unknowns[:, None] == 2, pivots[:, [1, 0], [1, 0]], present * ONE).T,
        cross=pivots[:, [0, 1], [1, 0]].T,
        divisor=blocks.divisor,
    )


class _Blocks:
    """Numbers the blocks of the filled matrix, the diagonal first, and gives them slots."""

    def __init__(self, unknowns: Indices, order: list[tuple[int, list[int]]]) -> None:
        ends = [(k, k) for k in range(len(unknowns))]
        ends += [pair for k, later in order for i in later for pair in ((i, k), (k, i))]
        self.number = {pair: number for number, pair in enumerate(ends)}
        self.unknowns = unknowns
        self.shapes = unknowns[np.array(ends)]
        has = self.shapes[:, :, None] > np.arange(2)
        present = has[:, 0, :, None] & has[:, 1, None, :]
        self.slots = np.where(present, ONE + np.cumsum(present).reshape(present.shape), ZERO)
        determinants = self.slots.max() + np.cumsum(unknowns == 2)
        single = np.maximum(self.slots[: len(unknowns), 0, 0], ONE)
        self.divisor = np.where(unknowns == 2, determinants, single)
        self.slot_count = int(determinants[-1]) + 1

    def filled(
        self, entries: Int[np.ndarray, " entry"], slots: Int[np.ndarray, "entry 2 2"]
    ) -> Slots:
        which, equation, unknown = np.nonzero(slots != ZERO)
        table = np.tile([[-1], [0], [0]], self.slot_count)
        table[:, slots[slots != ZERO]] = entries[which], equation, unknown
        return Slots(*table)


def _factorisation(blocks: _Blocks, order: list[tuple[int, list[int]]]) -> Operations:
    number, spare = blocks.number, len(blocks.number)
    program = []  # kind, target and two operands; the determinant of k is the place spare + k

    def divisor(k: int) -> int:
        return spare + k if blocks.unknowns[k] == 2 else k

    for k, later in order:
        if blocks.unknowns[k] == 2:
            program.append((_DETERMINANT, spare + k, k, k))
        program += [(_SCALE, number[i, k], k, divisor(k)) for i in later]
        program += [
            (_UPDATE, number[i, j], number[i, k], number[k, j]) for i in later for j in later
        ]
    # Nothing waits for the upper blocks, so they come last and fill the gaps.
    program += [(_SCALE, number[k, j], j, divisor(j)) for k, later in order for j in later]

    kind, target, left, right = np.array(program, int).reshape(-1, 4).T
    slots, operations = blocks.slots, defaultdict(list)

    def emit(which: Indices, *operands: Indices | int) -> None:
        table = np.stack(np.broadcast_arrays(*operands), axis=1)
        operations["row"].append(table[table[:, 0] != ZERO])
        operations["of"].append(which[table[:, 0] != ZERO])

    which = np.flatnonzero(kind == _DETERMINANT)
    (a, b), (c, d) = slots[left[which]].transpose(1, 2, 0)
    emit(which, blocks.divisor[left[which]], ONE, a, d, b, c)

    which = np.flatnonzero(kind == _SCALE)
    (a, b), (c, d) = slots[left[which]].transpose(1, 2, 0)
    over = blocks.divisor[left[which]]
    for first, second in slots[target[which]].transpose(1, 2, 0):
        emit(which, first, over, first, np.maximum(d, ONE), second, c)
        emit(which, second, over, first, b, second, a)

    which = np.flatnonzero(kind == _UPDATE)
    into, lower, upper = (slots[each[which]].transpose(1, 2, 0) for each in (target, left, right))
    for r, c in np.ndindex(2, 2):
        products = lower[r, 1], upper[1, c], lower[r, 0], upper[0, c]
        emit(which, into[r, c], into[r, c], *products)

    reads = [(a, b, d) if each == _SCALE else (a, b) for each, d, a, b in program]
    rows, owners = (np.concatenate(operations[part]) for part in ("row", "of"))
    adds_to = np.where(kind == _UPDATE, target, spare + np.arange(len(kind)))
    idle = [blocks.slot_count, ONE, *[ZERO] * 4]
    return Operations(target, reads, adds_to, rows, owners, idle)


def _substitution(
    blocks: _Blocks, order: list[tuple[int, list[int]]], y_rows: Indices
) -> Operations:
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
