"""Searches for several seeds together, where one population leaves tiles or a GPU partly idle.

A batch's width depends only on the run's settings and the device.
"""

import functools
from collections.abc import Sequence

import numpy as np

from jaxorpd.optimizers import fused
from jaxorpd.optimizers.outcome import Outcome
from jaxorpd.runs.result import Result
from jaxorpd.runs.solve import Prepared
from jaxorpd_kernels import placement

WIDEST = 32  # seeds; a sweep that is killed loses at most this many runs
_MOST_TILES = 16  # in a batch on a CPU
_MOST_NUMBERS = 100_000  # control values in that batch, so that a large network stores runs soon
_MOST_CANDIDATES = 16_384  # in a batch on a GPU
_MEMORY_SHARE = 0.25


class SeedRunner:
    """Runs any of ``seeds``. If they are asked for in order, each is searched only once."""

    def __init__(self, prepared: Prepared, seeds: Sequence[int]) -> None:
        self.prepared, self._seeds = prepared, seeds
        self._searched: dict[int, Outcome] = {}

    def run(self, seed: int) -> Result:
        if self._width == 1:
            return self.prepared.run(seed)
        if seed not in self._searched:
            batch = self._seeds[self._seeds.index(seed) :][: self._width]
            outcomes = self.prepared.search_together(batch, width=self._width)
            self._searched = dict(zip(batch, outcomes, strict=True))
        return self.prepared.finish(self._searched.pop(seed), seed)

    @functools.cached_property
    def _width(self) -> int:
        prepared, memory = self.prepared, placement.accelerator_memory()
        if prepared.method is None or prepared.method.draws_on_host:
            return 1
        if memory is None:
            capacity = min(_MOST_TILES * prepared.problem.tile, _MOST_NUMBERS // prepared.space.dim)
            return int(np.clip(capacity // prepared.population, 1, WIDEST))
        width = min(WIDEST, _MOST_CANDIDATES // prepared.population)
        if width < 2 or not prepared.is_fused:
            return 1
        _, advance = fused.programs(prepared.search, 1, placement.devices()[0])
        usage = advance.executable.memory_analysis()
        size = usage.temp_size_in_bytes + usage.argument_size_in_bytes + usage.output_size_in_bytes
        return int(np.clip(_MEMORY_SHARE * memory // size, 1, width))
