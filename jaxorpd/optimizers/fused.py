"""Searches with the evaluation compiled into the loop, so that a GPU never waits for the host.

Several seeds run under one vmap. A short batch is padded, so every seed meets the same program,
whichever seeds are beside it.
"""

import functools
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from jaxorpd.optimizers.outcome import Outcome, Progress, Stopwatch, no_progress, stop_on_interrupt
from jaxorpd.optimizers.protocol import GENERATOR, Members
from jaxorpd.optimizers.scoring import Scored, beats, leaders
from jaxorpd.optimizers.search import Found, Search, history_row, snapshot
from jaxorpd.support.programs import Program, compiled
from jaxorpd.support.tracing import trace
from jaxorpd_kernels import placement

Rows = dict[str, Array]  # of the history, by the columns' names


class Carry(NamedTuple):
    key: PRNGKeyArray
    step: Array
    evaluations: Array
    state: Any
    best: Scored


def run(
    search: Search, seeds: Sequence[int], progress: Progress = no_progress, width: int = 1
) -> list[Outcome]:
    """Run to the end, or to the end of the chunk in which Ctrl-C is pressed."""
    watch, total = Stopwatch(), search.space.iterations
    start, advance = programs(search, width, placement.devices()[0])
    carry = start(np.pad(np.array(seeds, np.int64), (0, width - len(seeds)), "edge"))
    chunks: list[dict[str, np.ndarray]] = []
    fronts = []
    with stop_on_interrupt() as stop:
        while len(chunks) * search.chunk < total and not stop.is_set():
            carry, rows, found = advance(*jax.tree.leaves(carry))
            chunks.append(jax.device_get(rows))
            if found.front and search.keeps_front_after(len(chunks) * search.chunk):
                fronts.append((chunks[-1]["evaluations"][:, -1], jax.device_get(found.front)))
            progress(len(chunks) * search.chunk, total)
    if not chunks:
        raise KeyboardInterrupt
    history = jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *chunks)
    whole = history, jax.device_get(found), fronts
    ending = watch.times(len(seeds)) | {"interrupted": stop.is_set()}
    lanes = (jax.tree.map(operator.itemgetter(lane), whole) for lane in range(len(seeds)))
    return [
        search.outcome(history, found, fronts=[snapshot(*each) for each in fronts], **ending)
        for history, found, fronts in lanes
    ]


@functools.lru_cache(maxsize=8)
def programs(search: Search, width: int, _device: object) -> tuple[Program, Program]:
    """The compiled ``start`` and ``advance`` of ``Generations``, for ``width`` seeds at once."""
    generations, seeds = Generations(search), jax.ShapeDtypeStruct((width,), np.int64)
    start = compiled(lambda: trace(jax.vmap(generations.start), seeds))
    return start, compiled(lambda: trace(jax.vmap(generations.advance), start.gives))


@dataclass(frozen=True)
class Generations:
    search: Search

    def start(self, seed: Array) -> Carry:
        first, key = (jax.random.fold_in(jax.random.key(seed, impl=GENERATOR), k) for k in (0, 1))
        state, zero = self.search.method.init(first), jnp.zeros((), int)
        return Carry(key, zero, zero, state, self._unscored().take(0))

    def advance(self, carry: Carry) -> tuple[Carry, Rows, Found]:
        """Run one chunk. Keys depend on the step alone, so a chunk's length changes no result."""
        steps = carry.step + jnp.arange(self.search.chunk)
        keys = jax.vmap(jax.random.fold_in, (None, 0))(carry.key, steps)
        start = carry, jnp.zeros(self.search.space.shape)
        (carry, last), rows = lax.scan(lambda both, k: self._generation(both[0], k), start, keys)
        return carry, rows, Found(carry.best, last, self.search.status(carry.state).front)

    def _generation(self, carry: Carry, key: PRNGKeyArray) -> tuple[tuple[Carry, Array], Rows]:
        method = self.search.method
        propose = self._propose_until_feasible if method.redraws else self._propose
        scored, state, count = propose(key, carry.state)
        state = method.tell(state, Members(scored.unit, scored.cost))
        rival = leaders(scored.take(None)).take(0)
        best = carry.best.replaced((carry.step == 0) | beats(rival, carry.best), rival)
        carry = Carry(carry.key, carry.step + 1, carry.evaluations + count, state, best)
        row = history_row(carry.evaluations, best, scored.feasible, self.search.status(state))
        return (carry, scored.x), row

    def _propose(self, key: PRNGKeyArray, state: Any) -> tuple[Scored, Any, Any]:
        unit, state = self.search.method.ask(key, state)
        return self.search.score(unit), state, len(unit)

    def _propose_until_feasible(self, key: PRNGKeyArray, state: Any) -> tuple[Scored, Any, Any]:
        def unfinished(tried: tuple[Array, Scored, Any, Array]) -> Array:
            attempt, kept, _, _ = tried
            return (attempt <= self.search.method.redraws) & (kept.violation > 0).any()

        def draw(tried: tuple[Array, Scored, Any, Array]) -> tuple[Array, Scored, Any, Array]:
            attempt, kept, _, count = tried
            new, asked, _ = self._propose(jax.random.fold_in(key, attempt), state)
            merged = kept.replaced((attempt == 0) | (new.violation < kept.violation), new)
            return attempt + 1, merged, asked, count + (kept.violation > 0).sum()

        zero = jnp.zeros((), int)
        return lax.while_loop(unfinished, draw, (zero, self._unscored(), state, zero))[1:]

    def _unscored(self) -> Scored:
        space = self.search.space
        x, cost = Members.empty(space.population, space)
        no = jnp.zeros(space.population, bool)
        return Scored(x, x, no, cost, cost[:, 0], no, cost)
