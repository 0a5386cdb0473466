"""Packs a tape's operations into steps that suit a CPU or a GPU. Runs on the host.

A step is a table of indices, with a row for each number that it writes. A row has a head, which
starts with the target, and then four operands for each term ``a * b - c * e``. Steps of one shape
make a run, which one loop replays.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxorpd_kernels.sparse.ordering import StepScheduler
from jaxorpd_kernels.sparse.rows import rank_within

TERM = 4  # operands in a term
Rows = Int[np.ndarray, "row operand"]
Run = Int[np.ndarray, "step operand width"]

_WIDEST = 64  # rows of a CPU's step
_FEW_ROWS = 5_000  # Below this many rows, it pays to try several widths.
_CPU_STEP, _CPU_ROW = 40, 2  # the time of a step and of writing a row, in reads of one operand
_WIDE_TERMS = 4  # terms in a row of the wide packing
_MOST_UNROLLED = 64  # steps; each is a kernel to compile
_MOST_PADDING = 2  # Padding may enlarge the steps of a GPU's run by this factor.


class Operations(NamedTuple):
    """Block operations in a valid order. Each writes one block, with a row for each number."""

    target: Int[np.ndarray, " operation"]
    reads: Sequence[tuple[int, ...]]
    adds_to: Int[np.ndarray, " operation"]  # Operations with the same number here can be merged.
    rows: Rows  # a head and one term
    owner: Int[np.ndarray, " row"]  # the operation that each row belongs to
    idle: list[int]  # the row for padding, which changes nothing


@dataclass(frozen=True, eq=False)
class Packings:
    """The two ways to pack a list of operations. Each is computed only if it is needed."""

    operations: Operations

    @cached_property
    def wide(self) -> tuple[Run, ...]:
        """The fewest possible steps, for a GPU and for NumPy, where each step is expensive."""
        if not len(self.operations.rows):
            return ()
        merged = _merged(self.operations, _WIDE_TERMS)
        return _runs(merged, _step_of_rows(merged, math.inf))

    @cached_property
    def narrow(self) -> tuple[Run, ...]:
        """A single run, of the shape that XLA replays fastest on a CPU."""
        if not len(self.operations.rows):
            return ()
        runs = []
        few = len(self.operations.rows) < _FEW_ROWS
        for terms in (1, 2) if few else (2,):
            merged = _critical_path_first(_merged(self.operations, terms))
            for width in (8, 12, 16, 24, 32, 48, _WIDEST) if few else (_WIDEST,):
                runs.append(_run(merged.rows, _step_of_rows(merged, width), merged.idle))
        return (min(runs, key=_time_on_a_cpu),)


def _time_on_a_cpu(run: Run) -> int:
    return run.size + len(run) * (_CPU_STEP + _CPU_ROW * run.shape[2])


def _step_of_rows(operations: Operations, width: float) -> Int[np.ndarray, " row"]:
    target, reads, _, _, owner, _ = operations
    sizes = np.bincount(owner, minlength=len(target)).tolist()
    return np.array(list(map(StepScheduler(width).place, target.tolist(), reads, sizes)))[owner]


def _critical_path_first(operations: Operations) -> Operations:
    """Sort by the longest chain of operations that waits for each, so that the rest fill gaps."""
    target, reads, adds_to, rows, owner, idle = operations
    after_read: defaultdict[int, int] = defaultdict(int)
    after_write: defaultdict[int, int] = defaultdict(int)
    chains = []
    for written, places in zip(target[::-1].tolist(), reversed(reads), strict=True):
        chains.append(chain := max(after_read[written] + 1, *map(after_write.__getitem__, places)))
        after_write[written] = max(after_write[written], chain)
        for place in places:
            after_read[place] = max(after_read[place], chain)
    order = np.argsort(-np.array(chains[::-1]), kind="stable")
    reads = [reads[k] for k in order.tolist()]
    return Operations(target[order], reads, adds_to[order], rows, np.argsort(order)[owner], idle)


def _merged(operations: Operations, terms: int) -> Operations:
    """Merge up to ``terms`` additions to a block into one operation, placed where the last was."""
    target, reads, adds_to, rows, owner, idle = operations
    later, member = np.divmod(rank_within(adds_to[::-1])[::-1], terms)
    group = np.unique(adds_to * len(target) + later, return_inverse=True)[1]
    last = np.flatnonzero(member == 0)
    group = np.argsort(group[last])[group]
    all_reads: list[tuple[int, ...]] = [()] * len(last)
    for each, places in zip(group.tolist(), reads, strict=True):
        all_reads[each] += places

    head, size = len(idle) - TERM, idle[0]
    key, row = np.unique(group[owner] * size + rows[:, 0], return_inverse=True)
    idle = idle[:head] + idle[head:] * terms
    table = np.tile(np.array(idle, np.uint32), (len(key), 1))
    table[row, :head] = rows[:, :head]
    table[row[:, None], head + TERM * member[owner, None] + np.arange(TERM)] = rows[:, head:]
    return Operations(target[last], all_reads, adds_to[last], table, key // size, idle)


def _run(rows: Rows, step: Int[np.ndarray, " row"], idle: list[int]) -> Run:
    step = step - step.min()
    rank = rank_within(step)
    steps = np.tile(np.array(idle, np.uint32), (step.max() + 1, rank.max() + 1, 1))
    steps[step, rank] = rows
    return np.ascontiguousarray(steps.transpose(0, 2, 1)[:, : _operands_used(rows, idle)])


def _operands_used(rows: Rows, idle: list[int]) -> int:
    last = np.flatnonzero((rows != idle).any(axis=0))[-1]
    return len(idle) - (len(idle) - 1 - last) // TERM * TERM


def _runs(operations: Operations, step: Int[np.ndarray, " row"]) -> tuple[Run, ...]:
    """A run for each step or, if steps are too many, for consecutive steps of similar shape."""
    rows, idle = operations.rows, operations.idle
    by_step = np.split(np.argsort(step, kind="stable"), np.cumsum(np.bincount(step))[:-1])
    shapes = np.array([(len(each), _operands_used(rows[each], idle)) for each in by_step])
    firsts = [0]
    for k in range(1, len(shapes)):
        joined = shapes[firsts[-1] : k + 1]
        padding = len(joined) * joined.max(axis=0).prod() / joined.prod(axis=1).sum()
        if len(shapes) <= _MOST_UNROLLED or padding > _MOST_PADDING:
            firsts.append(k)
    picks = (np.concatenate(by_step[a:b]) for a, b in zip(firsts, [*firsts[1:], None], strict=True))
    return tuple(_run(rows[pick], step[pick], idle) for pick in picks)
