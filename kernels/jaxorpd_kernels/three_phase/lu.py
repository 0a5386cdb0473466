"""A sparse LU that all lanes of a tile share: factorised on the host, substituted from a tape.

An entry is any real-linear map of a complex number, ``x -> a Re(x) + b Im(x)``, kept as the pair
``(a, b)``. Unlike the grid's tape, whose factors differ by lane, an operation here has several
terms, which saves most of the scatters.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Int

from jaxorpd_kernels.sparse.ordering import Order, StepScheduler, eliminate, filled_pattern
from jaxorpd_kernels.sparse.rows import ROW_SCATTER, rank_within, take
from jaxorpd_kernels.three_phase.tables import Configuration, Table, of_lanes

_TERMS = 3  # in an operation: one for each phase of a neighbouring bus
_NARROWEST, _WIDEST = 4, 64

Entries = Complex[np.ndarray, "*shape 2"]


class Matrix(NamedTuple):
    """A sparse matrix with a symmetric pattern. Its last node has only a diagonal entry."""

    size: int
    rows: Int[np.ndarray, " entry"]
    columns: Int[np.ndarray, " entry"]
    entries: Complex[np.ndarray, "configuration entry 2"]


class Factors(NamedTuple):
    """LU factors as steps ``x[target] += sum(weight(x[source]))``, and then the inverse pivots."""

    rows: Int[np.ndarray, "step 1+term width"]  # the target, and the sources
    weights: Complex[Table, "*configuration step term 2 width"]
    inverse_pivots: Complex[Table, "*configuration 2 node"]

    def configured(self, index: Configuration) -> "Factors":
        return Factors(self.rows, *(of_lanes(table, index) for table in self[1:]))

    def solve(self, right_side: Complex[Array, "node tile"]) -> Complex[Array, "node tile"]:
        def replay(x: Array, step: tuple[Any, Any]) -> tuple[Array, None]:
            rows, weights = step
            total = take(x, rows[0])
            for term in range(_TERMS):
                total += apply_map(weights[term], take(x, rows[1 + term]))
            targets = rows[0, :, None]
            return lax.scatter(x, targets, total, ROW_SCATTER, mode="promise_in_bounds"), None

        x, _ = lax.scan(replay, right_side, (self.rows, self.weights))
        return apply_map(self.inverse_pivots, x)


def factorise(given: Matrix) -> Factors:
    size, rows, columns, entries = given
    order = list(eliminate(range(size), zip(rows.tolist(), columns.tolist(), strict=True)))
    slot = filled_pattern(size, order)
    matrix = np.zeros((len(slot) + 1, len(entries), 2), complex)  # the last entry stays zero
    places = [slot[pair] for pair in zip(rows.tolist(), columns.tolist(), strict=True)]
    matrix[places] = entries.swapaxes(0, 1)
    for k, later in order:
        matrix[k] = inverse(matrix[k])
        if later:
            lower = compose(matrix[[slot[i, k] for i in later]], matrix[k])
            upper = matrix[[slot[k, j] for j in later]]
            matrix[[[slot[i, j] for j in later] for i in later]] -= compose(lower[:, None], upper)
    column_of = np.array([*(j for _, j in slot), 0])
    steps, slots = _tape(size, order, slot)
    weights = -compose(matrix, matrix[column_of])[slots]
    return Factors(steps, weights.transpose(3, 0, 1, 4, 2), matrix[:size].transpose(1, 2, 0))


def solve_each(
    factors: Factors, right_side: Complex[np.ndarray, "*configuration node"]
) -> Complex[np.ndarray, "configuration node"]:
    """Solve on the host, for every configuration."""
    pivots = np.moveaxis(np.asarray(factors.inverse_pivots), -2, -1)
    weights = np.moveaxis(np.asarray(factors.weights), -2, -1)
    x = np.broadcast_to(right_side, pivots.shape[:2]).copy()
    for step, (targets, *sources) in enumerate(factors.rows):
        x[:, targets] += compose(weights[:, step], x[:, sources, None])[..., 0].sum(axis=1)
    return compose(pivots, x[..., None])[..., 0]


def apply_map(pair: Table | Sequence[Table], x: Complex[Array, "*row tile"]) -> Array:
    a, b = pair[0], pair[1]
    return lax.complex(a.real * x.real + b.real * x.imag, a.imag * x.real + b.imag * x.imag)


def compose(outer: Entries, inner: Entries) -> Entries:
    """The product of entries: the map ``inner``, followed by ``outer``."""
    return outer[..., :1] * inner.real + outer[..., 1:] * inner.imag


def inverse(pairs: Entries) -> Entries:
    a, b = pairs[..., 0], pairs[..., 1]
    adjugate = np.stack([b.imag - 1j * a.imag, 1j * a.real - b.real], axis=-1)
    with np.errstate(all="ignore"):  # a singular network gives NaN, and so never converges
        return adjugate / (a.real * b.imag - b.real * a.imag)[..., None]


def _tape(
    size: int, order: Order, slot: dict[tuple[int, int], int]
) -> tuple[Int[np.ndarray, "step 1+term width"], Int[np.ndarray, "step term width"]]:
    """The rows that each step works on, and the entries that it multiplies them by."""
    earlier: list[list[int]] = [[] for _ in range(size)]
    for k, later in order:
        for i in later:
            earlier[i].append(k)
    position = {k: place for place, (k, _) in enumerate(order)}
    sums = [(k, earlier[k]) for k, _ in order]
    sums += [(k, sorted(later, key=position.__getitem__)[::-1]) for k, later in order[::-1]]
    program = [
        (target, sources[first : first + _TERMS])
        for target, sources in sums
        for first in range(0, len(sources), _TERMS)
    ]

    def schedule(width: float) -> Int[np.ndarray, " operation"]:
        place = StepScheduler(width).place
        return np.array([place(target, sources, 1) for target, sources in program], int)

    depth = schedule(math.inf).max(initial=0) + 1
    width = int(np.clip(len(program) // depth, _NARROWEST, _WIDEST))
    step = schedule(width)
    shape = (step.max(initial=0) + 1, width)
    # Padding adds nothing to the last node, which is zero.
    rows, slots = np.full((*shape, 1 + _TERMS), size - 1, np.int32), np.full((*shape, _TERMS), -1)
    for at, place, (target, sources) in zip(step, rank_within(step), program, strict=True):
        rows[at, place, : 1 + len(sources)] = target, *sources
        slots[at, place, : len(sources)] = [slot[target, source] for source in sources]
    return rows.swapaxes(1, 2), slots.swapaxes(1, 2)
