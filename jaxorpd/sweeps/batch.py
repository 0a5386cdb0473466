"""Several seeds' searches under one vmap, for a GPU that one population leaves mostly idle.

The width of a batch depends only on the run's settings and the device, and a short batch is
padded. So every seed meets the same compiled program, whichever seeds are beside it.
"""

import functools
import operator
import time
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxorpd.optimizers.generation import Generations
from jaxorpd.optimizers.loop import Outcome, outcome_of
from jaxorpd.runs.result import Result
from jaxorpd.runs.solve import Prepared
from jaxorpd_kernels.placement import accelerator_memory, devices

WIDEST = 32  # seeds; a sweep that is killed loses at most this many runs
_MOST_CANDIDATES = 16_384  # in a batch
_MEMORY_SHARE = 0.25


class SeedRunner:
    """Runs any of ``seeds``. Asked in their order, it searches for each only once."""

    def __init__(self, prepared: Prepared, seeds: Sequence[int]) -> None:
        self.prepared, self._seeds = prepared, seeds
        self._searched: dict[int, Outcome] = {}

    def run(self, seed: int) -> Result:
        if self._width == 1:
            return self.prepared.run(seed)
        if seed not in self._searched:
            batch = self._seeds[self._seeds.index(seed) :][: self._width]
            outcomes = search_together(self.prepared.generations, batch, self._width)
            self._searched = dict(zip(batch, outcomes, strict=True))
        return self.prepared.finish(self._searched.pop(seed), seed)

    @functools.cached_property
    def _width(self) -> int:
        """1 on a CPU: there a batch helps only runs that take less time than compiling it."""
        memory, prepared = accelerator_memory(), self.prepared
        width = min(WIDEST, _MOST_CANDIDATES // prepared.population)
        in_jax = getattr(prepared.study, "backend", "jax") == "jax"
        if memory is None or width < 2 or prepared.method is None or not in_jax:
            return 1
        _, advance = _compiled(prepared.generations, 1, devices()[0])
        needs = advance.memory_analysis()
        each = needs.temp_size_in_bytes + needs.argument_size_in_bytes + needs.output_size_in_bytes
        return int(np.clip(_MEMORY_SHARE * memory // each, 1, width))


def search_together(generations: Generations, seeds: Sequence[int], width: int) -> list[Outcome]:
    """Each seed is charged an equal part of the batch's time."""
    began = time.perf_counter()
    start, advance = _compiled(generations, width, devices()[0])
    compiled = time.perf_counter()
    carry, chunks = start(np.pad(np.array(seeds, np.int64), (0, width - len(seeds)), "edge")), []
    for _ in range(generations.method.space.iterations // generations.length):
        carry, rows, found = advance(carry)
        chunks.append(jax.device_get(rows))
    whole = chunks, jax.device_get(found)
    times = (time.perf_counter() - compiled) / len(seeds), (compiled - began) / len(seeds)
    lanes = (jax.tree.map(operator.itemgetter(lane), whole) for lane in range(len(seeds)))
    return [outcome_of(generations, rows, found, *times) for rows, found in lanes]


@functools.lru_cache(maxsize=8)
def _compiled(generations: Generations, width: int, _device: object) -> tuple[Any, Any]:
    start = jax.jit(jax.vmap(generations.start)).lower(np.zeros(width, np.int64))
    return start.compile(), jax.jit(jax.vmap(generations.advance)).lower(start.out_info).compile()
