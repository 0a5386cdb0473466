"""Gathers and sums over the rows of ``[row, candidate]`` arrays. The host checks the indices."""

from collections.abc import Callable
from typing import Any, cast

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Inexact, Int, Shaped

from jaxorpd_kernels.arrays import namespace
from jaxorpd_kernels.fusion import materialise

_ROW_GATHER = lax.GatherDimensionNumbers(
    offset_dims=(1,), collapsed_slice_dims=(0,), start_index_map=(0,)
)
ROW_SCATTER = lax.ScatterDimensionNumbers(
    update_window_dims=(1,), inserted_window_dims=(0,), scatter_dims_to_operand_dims=(0,)
)
_CHUNK = 4  # terms added at a time in a row that is longer than most

ByTerm = Int[np.ndarray, " term"]
Term = Callable[[Int[np.ndarray, " row"]], Inexact[Array, "row pop"]]


def take(
    table: Shaped[Array | np.ndarray, "row pop"], index: Int[Array | np.ndarray, "*pick"]
) -> Shaped[Array, "*pick pop"]:
    """``table[index]`` without JAX's handling of negative and out-of-range indices."""
    if isinstance(table, np.ndarray) and isinstance(index, np.ndarray):
        return cast(Array, table.take(index, axis=0))
    if not index.size:
        return jnp.zeros((*index.shape, table.shape[1]), table.dtype)
    if jnp.iscomplexobj(table):  # The transpose would be a scatter that a GPU runs serially.
        return lax.complex(take(table.real, index), take(table.imag, index))
    rows = lax.gather(
        table,
        index.reshape(-1, 1).astype(np.uint32),
        _ROW_GATHER,
        (1, table.shape[1]),
        mode=lax.GatherScatterMode.PROMISE_IN_BOUNDS,
    )
    return rows.reshape(*index.shape, table.shape[1])


def take_both(
    pairs: Shaped[Array, "2 row pop"], index: Int[np.ndarray, "*pick"]
) -> list[Shaped[Array, "*pick pop"]]:
    """The same rows of both arrays of a pair. They share one index array, which XLA reads once."""
    shared = namespace(pairs).asarray(index.astype(np.uint32))
    return [take(part, shared) for part in pairs]


def take_flat(
    pairs: Shaped[Array, "2 row pop"], index: Int[np.ndarray, "*pick"]
) -> Shaped[Array, "*pick pop"]:
    """Rows of a pair of arrays, where the second array's are numbered on from the first's."""
    return take(pairs.reshape(-1, pairs.shape[-1]), index)


def of_variant(
    table: Shaped[np.ndarray, "row variant"], x: Shaped[Array, "control pop"]
) -> Shaped[Any, "row #pop"]:
    """Each candidate's column of ``table``, numbered by ``x[-1]``; one column if all are equal."""
    if (table == table[:, :1]).all():
        return table[:, :1]
    return take(np.ascontiguousarray(table.T), x[-1].astype(np.int32)).T


def rank_within(groups: Int[np.ndarray, " item"]) -> Int[np.ndarray, " item"]:
    """For each item, how many earlier ones are in its group."""
    order = np.argsort(groups, kind="stable")
    ranks = np.empty(len(groups), int)
    ranks[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    return ranks


def row_sums(rows: ByTerm, count: int, term: Term, xp: Any = jnp) -> Inexact[Array, "row pop"]:
    """Add up terms by their row, using only gathers, so that the order is fixed on any device.

    ``term`` maps term numbers to their values, and must give zero for the number -1.
    """
    if xp is np:
        terms = term(np.arange(len(rows)))
        sums = xp.zeros((count, terms.shape[1]), terms.dtype)
        xp.add.at(sums, rows, terms)
        return sums
    ranks = rank_within(rows)
    width = int(np.clip(np.median(np.bincount(rows, minlength=count)), 1, 2 * _CHUNK))
    total = _slab_sum(rows, ranks, count, width, term)
    rest = np.flatnonzero(ranks >= width)
    if not len(rest):
        return total

    chunk, place = np.divmod(ranks[rest] - width, _CHUNK)
    (chunk_rows, _), chunk_ids = np.unique([rows[rest], chunk], axis=1, return_inverse=True)
    rest = np.append(rest, -1)
    # One chunk more than there are, so that the last row of `partial` is zero.
    shape = len(chunk_rows) + 1, place.max() + 1
    partial = materialise(lambda: _slab_sum(chunk_ids, place, *shape, lambda k: term(rest[k])))
    long_rows, compact = np.unique(chunk_rows, return_inverse=True)
    if len(long_rows) < len(chunk_rows):
        chunks = partial
        partial = materialise(
            lambda: row_sums(compact, len(long_rows) + 1, lambda k: take(chunks, k % len(chunks)))
        )
    position = np.full(count, len(long_rows))
    position[long_rows] = np.arange(len(long_rows))
    return total + take(partial, position)


def _slab_sum(
    rows: ByTerm, ranks: ByTerm, count: int, width: int, term: Term
) -> Inexact[Array, "row pop"]:
    """The sum of the first ``width`` terms of each row."""
    first = np.flatnonzero(ranks < width)
    slabs = np.full((width, count), -1)
    slabs[ranks[first], rows[first]] = first
    total = term(slabs[0])
    for slab in slabs[1:]:
        total += term(slab)
    return total
