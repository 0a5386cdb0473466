"""One generation of any method on any problem, and the scan over several."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxorpd.optimizers.protocol import Costs, Members, Method, feasibility_first, is_feasible
from jaxorpd.problem.base import Problem
from jaxorpd.problem.evaluation import Evaluation

# The row of a front to recommend, given which of its rows count.
Pick = Callable[[Costs, Bool[Array, " n"]], Array]


class Scored(NamedTuple):
    """Candidates as they were evaluated. The best so far is one row of this."""

    unit: Float[Array, "*pop control"]  # as the method asked
    x: Float[Array, "*pop control"]  # in physical units, as really held
    adjusted: Bool[Array, "*pop"]  # by the problem, so that `x` may differ from what was asked
    objectives: Float[Array, "*pop objective"]
    violation: Float[Array, "*pop"]  # strict; inf if not converged
    feasible: Bool[Array, "*pop"]
    cost: Float[Array, "*pop objective"]


class Carry(NamedTuple):
    key: PRNGKeyArray
    step: Array
    evaluations: Array
    state: Any
    best: Scored


class Found(NamedTuple):
    """Where a run stands, in physical units."""

    best: Scored
    last: Float[Array, "pop control"]  # the latest generation
    front: Float[Array, "place control"] | None
    in_front: Bool[Array, " place"] | None  # the places that hold a feasible member


@dataclass(frozen=True)
class Generations:
    problem: Problem
    objectives: tuple[str, ...]
    method: Method
    pick: Pick
    length: int  # generations per call of `advance`

    def start(self, seed: Array) -> Carry:
        # The generator is named, so that no JAX setting changes what a seed means.
        first, key = jax.random.split(jax.random.key(seed, impl="threefry2x32"))
        best = jax.tree.map(lambda rows: rows[0], self._unscored())
        return Carry(key, jnp.zeros((), int), jnp.zeros((), int), self.method.init(first), best)

    def advance(self, carry: Carry) -> tuple[Carry, dict[str, Array], Found]:
        """Keys depend on the step alone, so the length of a chunk changes nothing."""
        steps = carry.step + jnp.arange(self.length)
        keys = jax.vmap(jax.random.fold_in, (None, 0))(carry.key, steps)
        last = jnp.zeros(self.method.space.shape)
        (carry, last), history = lax.scan(
            lambda both, key: self._generation(both[0], key), (carry, last), keys
        )
        front = self.method.front(carry.state)
        if front is None:
            return carry, history, Found(carry.best, last, None, None)
        x = self.problem.from_unit(front.x)
        return carry, history, Found(carry.best, last, x, is_feasible(front.cost))

    def _generation(
        self, carry: Carry, key: PRNGKeyArray
    ) -> tuple[tuple[Carry, Array], dict[str, Array]]:
        propose = self._propose_until_feasible if self.method.redraws else self._propose
        scored, state, count = propose(key, carry.state)
        state = self.method.tell(state, Members(scored.unit, scored.cost))
        best = _better(carry.best, scored, carry.step == 0)
        carry = Carry(carry.key, carry.step + 1, carry.evaluations + count, state, best)
        return (carry, scored.x), self._record(carry, scored)

    def _propose(self, key: PRNGKeyArray, state: Any) -> tuple[Scored, Any, Any]:
        unit, state = self.method.ask(key, state)
        return self._score(unit), state, len(unit)

    def _propose_until_feasible(self, key: PRNGKeyArray, state: Any) -> tuple[Scored, Any, Any]:
        """Ask again for the infeasible candidates, and keep the least violating draw of each."""

        def unfinished(tried: tuple[Array, Scored, Any, Array]) -> Array:
            attempt, kept, _, _ = tried
            return (attempt <= self.method.redraws) & (kept.violation > 0).any()

        def draw(tried: tuple[Array, Scored, Any, Array]) -> tuple[Array, Scored, Any, Array]:
            attempt, kept, _, count = tried
            new, asked, _ = self._propose(jax.random.fold_in(key, attempt), state)
            taken = (attempt == 0) | (new.violation < kept.violation)
            merged = jax.tree.map(lambda a, b: jnp.where(taken, a.T, b.T).T, new, kept)
            return attempt + 1, merged, asked, count + (kept.violation > 0).sum()

        zero = jnp.zeros((), int)
        return lax.while_loop(unfinished, draw, (zero, self._unscored(), state, zero))[1:]

    def _score(self, unit: Float[Array, "pop control"]) -> Scored:
        x = self.problem.from_unit(unit)
        out = self.problem.evaluate(x, self.objectives, detail=self.method.penalty > 0)
        objectives = jnp.stack([out.objectives[name] for name in self.objectives], axis=1)
        valid = jnp.isfinite(objectives).all(axis=1) & (out.strict_violation < jnp.inf)
        violation = jnp.where(valid, out.strict_violation, jnp.inf)
        if self.method.penalty:
            penalised = objectives + self.method.penalty * self._squared_excess(out)[:, None]
            cost = jnp.where(valid[:, None], penalised, jnp.inf)
        else:
            cost = feasibility_first(objectives, violation)
        held = x if out.held is None else jnp.where(valid[:, None], out.held, x)
        adjusted = jnp.full(len(x), out.held is not None)
        return Scored(unit, held, adjusted, objectives, violation, out.feasible, cost)

    def _squared_excess(self, out: Evaluation) -> Float[Array, " pop"]:
        if out.limited is None:
            return out.strict_violation**2
        limits = self.problem.limits
        excess = jnp.maximum(limits.lower - out.limited, out.limited - limits.upper)
        return (jnp.maximum(excess, 0.0) ** 2).sum(axis=1)

    def _unscored(self) -> Scored:
        space = self.method.space
        x, cost = Members.empty(space.population, space)
        no = jnp.zeros(space.population, bool)
        return Scored(x, x, no, cost, cost[:, 0], no, cost)

    def _record(self, carry: Carry, scored: Scored) -> dict[str, Array]:
        row = {
            "evaluations": carry.evaluations,
            "best": carry.best.objectives,
            "violation": carry.best.violation,
            "feasible": scored.feasible.sum(),
        }
        if (front := self.method.front(carry.state)) is not None:
            row["archive_size"] = front.size
            if len(self.objectives) > 1:
                feasible = is_feasible(front.cost)
                chosen = front.cost[self.pick(front.cost, feasible)]
                row["best"] = jnp.where(feasible.any(), chosen, row["best"])
        if (repository := self.method.swarm_repository(carry.state)) is not None:
            row["repository_size"] = repository.size
        return row


def _better(best: Scored, scored: Scored, first: Array) -> Scored:
    """The best so far: least violation, and then the lowest first objective."""
    value = jnp.where(scored.violation < jnp.inf, scored.objectives[:, 0], 0.0)
    row = jnp.argmin(jnp.where(scored.violation == scored.violation.min(), value, jnp.inf))
    rival = jax.tree.map(lambda rows: rows[row], scored)
    tied = (rival.violation == best.violation) & (rival.objectives[0] < best.objectives[0])
    wins = first | tied | (rival.violation < best.violation)
    return jax.tree.map(lambda a, b: jnp.where(wins, a, b), rival, best)
