"""A sparse LU factorisation, written down once per pattern as steps of fixed width.

Each node has one or two real unknowns, so the matrix is made of blocks of up to 2 x 2. Pivoting
on whole blocks needs no exchanges, even where a line has no reactance. Every off-diagonal block
ends up multiplied by the inverse of its column's pivot, with its second column negated, which
gives all operations one of two forms:

    factorise:   A[d] = (A[z] + A[a] * A[b] - A[c] * A[e]) / A[p]
    substitute:  y[d] = y[d] + A[a] * y[b] - A[c] * y[e]
"""

import functools
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Int

from jaxorpd_kernels.sparse.ordering import Schedule, eliminate
from jaxorpd_kernels.sparse.rows import rank_within

ZERO, ONE = 0, 1  # the slots of A that hold these constants
_NARROWEST, _WIDEST = 8, 64
_DETERMINANT, _SCALE, _UPDATE = range(3)

Indices = Int[np.ndarray, "..."]


class Recipe(NamedTuple):
    """Real rows from complex ones: the real part of ``weight * table[source]``."""

    source: Int[np.ndarray, " row"]
    weight: Complex[np.ndarray, " row"]


@dataclass(frozen=True, eq=False)
class Tape:
    # The caller passes a block's column as one complex number. These say which, in which order.
    column_entry: Int[np.ndarray, " column"]
    column_side: Int[np.ndarray, " column"]
    matrix: Recipe
    transposed: Recipe
    factor_steps: Int[np.ndarray, "step 7 width"]
    right_side: Recipe
    substitution_steps: Int[np.ndarray, "step 5 width"]
    # The inverse pivots: x = (A[own] * y[row] - A[cross] * y[other row]) / A[divisor].
    rows: Int[np.ndarray, "node 2"]
    own: Int[np.ndarray, "node 2"]
    cross: Int[np.ndarray, "node 2"]
    divisor: Int[np.ndarray, " node"]


def plan_tape(
    unknowns: Int[np.ndarray, " node"],
    rows: Int[np.ndarray, " entry"],
    columns: Int[np.ndarray, " entry"],
) -> Tape:
    """Plan for a symmetric pattern that has no repeats and holds the whole diagonal.

    A node has 0, 1 or 2 unknowns, and at least one node has some. Entries of a node with none are
    ignored.
    """
    return _planned(*(np.asarray(each, np.int64).tobytes() for each in (unknowns, rows, columns)))


@functools.lru_cache(maxsize=8)
def _planned(*pattern: bytes) -> Tape:
    """Kept, since studies of one network differ in their numbers more often than in this."""
    unknowns, rows, columns = (np.frombuffer(each, np.int64) for each in pattern)
    count = len(unknowns)
    if not (np.minimum(rows, columns) >= 0).all() or np.maximum(rows, columns).max() >= count:
        raise IndexError("an entry lies outside the matrix")
    edges = zip(rows.tolist(), columns.tolist(), strict=True)
    order = list(eliminate(np.flatnonzero(unknowns).tolist(), edges))
    blocks = _Blocks(unknowns, order)

    column_entry, column_side = np.nonzero(
        (unknowns[rows, None] > 0) & (unknowns[columns, None] > np.arange(2))
    )
    i, j = rows[column_entry].tolist(), columns[column_entry].tolist()
    direct, mirrored = (
        np.array([blocks.number[ends] for ends in zip(*pair, strict=True)])
        for pair in ((i, j), (j, i))
    )

    present = unknowns[:, None] > np.arange(2)
    y_rows = np.cumsum(present).reshape(count, 2) - 1  # a missing unknown repeats the row before
    node, side = np.nonzero(present)
    pivots = blocks.slots[:count]
    return Tape(
        column_entry=column_entry,
        column_side=column_side,
        matrix=blocks.recipe(blocks.slots[direct, :, column_side]),
        transposed=blocks.recipe(blocks.slots[mirrored, column_side, :]),
        factor_steps=_factor_steps(blocks, order),
        right_side=Recipe(node, np.array([1, -1j])[side]),
        substitution_steps=_substitution_steps(blocks, order, y_rows),
        rows=np.maximum(y_rows, 0),
        own=np.where(unknowns[:, None] == 2, pivots[:, [1, 0], [1, 0]], present * ONE),
        cross=pivots[:, [0, 1], [1, 0]],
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

    def recipe(self, slots: Int[np.ndarray, "column 2"]) -> Recipe:
        """Put each column's real and imaginary part into the given slots, and zero elsewhere."""
        source, weight = np.zeros(self.slot_count, int), np.zeros(self.slot_count, complex)
        source[slots], weight[slots] = np.arange(len(slots))[:, None], [1, -1j]
        weight[ZERO] = 0
        return Recipe(source, weight)


def _factor_steps(blocks: _Blocks, order: list[tuple[int, list[int]]]) -> Indices:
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
    emit(which, blocks.divisor[left[which]], ZERO, a, d, b, c, ONE)

    which = np.flatnonzero(kind == _SCALE)
    (a, b), (c, d) = slots[left[which]].transpose(1, 2, 0)
    over = blocks.divisor[left[which]]
    for first, second in slots[target[which]].transpose(1, 2, 0):
        emit(which, first, ZERO, first, np.maximum(d, ONE), second, c, over)
        emit(which, second, ZERO, first, b, second, a, over)

    which = np.flatnonzero(kind == _UPDATE)
    into, lower, upper = (slots[each[which]].transpose(1, 2, 0) for each in (target, left, right))
    for r, c in np.ndindex(2, 2):
        products = lower[r, 1], upper[1, c], lower[r, 0], upper[0, c]
        emit(which, into[r, c], into[r, c], *products, ONE)

    reads = [(a, b, d) if each == _SCALE else (a, b) for each, d, a, b in program]
    rows, owners = (np.concatenate(operations[part]) for part in ("row", "of"))
    return _pack(target, reads, rows, owners, [blocks.slot_count, *[ZERO] * 5, ONE])


def _substitution_steps(
    blocks: _Blocks, order: list[tuple[int, list[int]]], y_rows: Indices
) -> Indices:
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
    return _pack(target, [(k,) for k in source.tolist()], rows, owners, idle)


def _pack(
    targets: Int[np.ndarray, " operation"],
    reads: Sequence[tuple[int, ...]],
    rows: Int[np.ndarray, "row operand"],
    owners: Int[np.ndarray, " row"],
    idle: list[int],
) -> Int[np.ndarray, "step operand width"]:
    """Schedule the operations that own the rows. Padding writes out of range, which is dropped."""
    sizes = np.bincount(owners, minlength=len(targets)).tolist()

    def schedule(width: float) -> Indices:
        place = Schedule(width).place
        return np.array(list(map(place, targets.tolist(), reads, sizes)), int)

    width = _WIDEST
    if len(rows) < 20_000:  # a small matrix has too few independent operations for wide steps
        depth = schedule(math.inf).max(initial=0) + 1
        width = int(np.clip(4 * math.ceil(len(rows) / depth / 4), _NARROWEST, _WIDEST))
    step = schedule(width)[owners]
    steps = np.tile(np.array(idle, np.int32), (step.max(initial=0) + 1, width, 1))
    by_operation = np.argsort(owners, kind="stable")  # neighbouring rows then share operands
    step = step[by_operation]
    steps[step, rank_within(step)] = rows[by_operation]
    return np.ascontiguousarray(steps.transpose(0, 2, 1))
