"""A local search for cheap evaluations, which tries all neighbours of a candidate in one batch.

A neighbour moves a unit, drops one, or exchanges a switch. The best ones get their sizes tuned, by
finite differences. The result is a few candidates that differ in their choices, the best first.
"""

import numpy as np
from jaxtyping import Float, Int

from jaxorpd.optimizers.discrete.local_search import MOST_TUNED, PATIENCE, LocalSearch, stencil
from jaxorpd.optimizers.evaluated import Controls, Evaluated
from jaxorpd.optimizers.outcome import Outcome

Sizes = Float[np.ndarray, "n size"]

_WORK = 2e7  # the budget in candidates times limits, which takes some tens of seconds
_LEAST_LIMITS = 64  # A candidate with fewer limits than this is no cheaper to evaluate.
_PERTURBED = 2, 4  # the fewest and the most choices that a restart changes
_MOST_NEIGHBOURS = 8192  # If a candidate has more, a random sample is tried.
# For each round of tuning: the candidates kept, and the probes' distance as a share of a range.
_TUNING = (64, 0.05), (16, 0.02), (4, 0.005)
_NEW_SIZES = 0.1, 0.3, 0.6  # shares of its range, at which a unit is tried at another site
_STEP_LENGTHS = 1.0, 0.5, 0.2  # as shares of a Newton step
_FINALISTS = 4


class Neighbourhoods(LocalSearch):
    def _set_up(self, start: Outcome) -> None:
        problem = self._problem
        self._budget = _WORK / max(len(problem.limits.names), _LEAST_LIMITS)
        is_choice = np.array([bool(control.choices) for control in problem.controls])
        self._choices = np.flatnonzero(is_choice & (self._span > 0))
        sizes = np.array([k for unit in problem.sited for k in (unit.size, *unit.others)], int)
        self._sizes, self._step = sizes[self._span[sizes] > 0], problem.step
        self._optima: dict[bytes, Evaluated] = {}  # where a descent from these choices ended

    def run(self) -> None:
        self._restart_until_stuck(self._keep(self._descended(self.best[0])))

    def _restart(self, x: Controls, failures: int) -> Evaluated:
        self._report(failures / PATIENCE)
        count = self._random.integers(*_PERTURBED, endpoint=True)
        changed, x = self._random.permutation(self._choices)[:count], x.copy()
        x[changed] = self._random.integers(self._upper[changed], endpoint=True)
        return self._descended(x)

    def _keep(self, candidates: Evaluated) -> Evaluated:
        finalists = self._best_distinct(candidates)
        self.best = finalists.x
        return finalists

    def _descended(self, x: Controls) -> Evaluated:
        """The local optimum that ``x`` leads to, followed by the best of its neighbours."""
        here, path = self._tuned(self._evaluate(x[None])), []
        while (key := self._keys(here.x[:1]).tobytes()) not in self._optima and self._has_budget():
            path.append(key)
            before = here.take([0])
            here = self._tuned(before.join(self._evaluate(self._neighbours(before.x[0]))))
            if not here.beats(before):
                break
        if key in self._optima:
            here = self._best_distinct(self._optima[key].join(here))
        self._optima |= dict.fromkeys(path, here)
        return here

    def _best_distinct(self, candidates: Evaluated, count: int = _FINALISTS) -> Evaluated:
        """The best few candidates, of which no two make the same choices."""
        candidates = candidates.best(16 * count)
        firsts = np.unique(self._keys(candidates.x), axis=0, return_index=True)[1]
        return candidates.take(np.sort(firsts)[:count])

    def _keys(self, x: Controls) -> Int[np.ndarray, "n choice"]:
        """The choices of each candidate, whatever the order of its switches and its like units."""
        x, problem = x.copy(), self._problem
        groups: dict[object, list[int]] = {}
        for unit in problem.sited:
            x[x[:, unit.size] == 0, unit.site] = -1
            groups.setdefault(problem.controls[unit.size].unit, []).append(unit.site)
        groups["switches"] = list(range(x.shape[1]))[problem.switch_slots]
        for columns in groups.values():
            x[:, columns] = np.sort(x[:, columns], axis=1)
        return x[:, self._choices].astype(int)

    def _neighbours(self, x: Controls) -> Controls:
        """``x`` without each unit, and with each value of each choice, at a few sizes if a site."""
        size_of = {unit.site: unit.size for unit in self._problem.sited}
        # A move sets two controls: (column, value, column, value).
        moves = [(size, 0.0, size, 0.0) for size in size_of.values()]
        for k in self._choices.tolist():
            size = size_of.get(k, k)
            sizes = {x[size], *(self._lower[size] + np.array(_NEW_SIZES) * self._span[size])} - {0}
            for value in range(int(self._upper[k]) + 1):
                moves += [(size, each, k, value) for each in (sizes if k in size_of else [0])]
        picked = np.array(moves)[self._random.permutation(len(moves))[:_MOST_NEIGHBOURS]]
        rows = np.tile(x, (len(picked), 1))
        for column, value in (picked.T[:2], picked.T[2:]):
            rows[np.arange(len(rows)), column.astype(int)] = value
        return self._problem.radial_as_asked(self._problem.snapped(rows))

    def _tuned(self, candidates: Evaluated) -> Evaluated:
        """Take Newton steps on the sizes, with fewer candidates and closer probes in each round."""
        for count, share in _TUNING if len(self._sizes) else _TUNING[-1:]:
            candidates = self._best_distinct(candidates, count)
            if len(self._sizes) and not self._stop.is_set():
                candidates = self._with_newton_steps(candidates, share)
        return self._best_distinct(candidates)

    def _with_newton_steps(self, candidates: Evaluated, share: float) -> Evaluated:
        x, columns = candidates.x, self._random.permutation(self._sizes)[:MOST_TUNED]
        step, reach = self._step[columns], share * self._span[columns]
        reach = np.where(step > 0, np.ceil(reach / np.where(step > 0, step, 1)) * step, reach)
        probes = self._evaluate(_shifted(x, columns, stencil(len(columns)) * reach))
        rises = probes.objectives.reshape(len(x), -1) - candidates.objectives
        room = [(end[columns] - x[:, columns]) / reach for end in (self._lower, self._upper)]
        newton = _newton_steps(np.nan_to_num(rises), *room) * reach
        stepped = _shifted(x, columns, np.array(_STEP_LENGTHS)[:, None] * newton[:, None])
        return candidates.join(probes, self._evaluate(self._problem.snapped(stepped)))

    def _evaluate(self, x: Controls) -> Evaluated:
        return super()._evaluate(x)._replace(x=self._problem.repaired(x))


def _shifted(x: Controls, columns: np.ndarray, by: Float[np.ndarray, "*n move size"]) -> Controls:
    """A row for each candidate and each move."""
    rows = np.repeat(x[:, None], by.shape[-2], axis=1)
    rows[..., columns] += by
    return rows.reshape(-1, x.shape[1])


def _newton_steps(rises: Float[np.ndarray, "n probe"], lower: Sizes, upper: Sizes) -> Sizes:
    """Steps to the minimum of the quadratic through the probes. A size held by a bound stays."""
    count = lower.shape[1]
    up, down = np.split(rises, 2, axis=1)
    slope, curvature = (up - down)[:, :count] / 2, up + down
    first, second = np.triu_indices(count, 1)
    hessian = curvature[:, :count, None] * np.eye(count)
    mixed = (curvature[:, first] + curvature[:, second] - curvature[:, count:]) / 2
    hessian[:, first, second] = hessian[:, second, first] = mixed
    free = np.where(slope > 0, lower < 0, upper > 0)
    values, vectors = np.linalg.eigh(hessian * free[:, None] * free[:, :, None])
    values = np.maximum(np.abs(values), 1e-4 * np.abs(values).max(axis=1, keepdims=True) + 1e-300)
    along = np.einsum("rck,rc->rk", vectors, slope * free) / values
    return np.clip(-np.einsum("rck,rk->rc", vectors, along), np.minimum(lower, 0), upper)
