"""A local search for expensive evaluations, which changes one choice at a time.

Moves of different units hardly interact, so the best few of each are also tried together. That
steps over the ridges that discrete taps put between good candidates. Sizes stay on coarse levels
until the end, since one that is tuned to the edge of a tap would hold every other unit in place.

A candidate on those levels counts if it is feasible, even by a limit's tolerance. Tuning never uses
more of a tolerance than that candidate did.
"""

import itertools
from collections.abc import Iterable, Sequence

import numpy as np

from jaxorpd.optimizers.discrete.local_search import MOST_TUNED, LocalSearch, stencil
from jaxorpd.optimizers.evaluated import Controls, Evaluated, non_dominated
from jaxorpd.optimizers.outcome import Outcome
from jaxorpd.problem.controls import Unit

_COARSE_SHARE = 0.9  # of the budget; the rest is for tuning the sizes
_PENALTIES = 0.1, 1.0, 10.0  # on a violation of 1, as shares of the objective
_MOST_SITES = 256  # If a unit has more, those nearest in number and a random sample are tried.
_SHORTLIST = 10  # the number of best sites that are remembered for each unit
_PROMISING = 2  # the number of other switch states to descend from
_BLOCKED = 3  # So many moves that would be better but break a limit are tried at other sizes.
_COMBINATIONS = 128  # of moves, in one batch
_LEVELS = 20  # A size's range is cut into so many equal intervals.
_LEVELS_AT_NEW_SITE = np.arange(0, 21, 4)
_FINALISTS = 6
_TUNING_STEPS = 0.025, 0.01, 0.003, 0.001  # as shares of a size's range
_MOST_TUNING_STEPS = 8  # of each length


class OneByOne(LocalSearch):
    def _set_up(self, start: Outcome) -> None:
        self._budget, self._units = start.evaluations, self._problem.sited
        choices = {k for k, control in enumerate(self._problem.controls) if control.choices}
        self._switches = sorted(choices - {unit.site for unit in self._units})
        self._cache: dict[bytes, Evaluated] = {}
        self._penalty = 0.0  # At 0, candidates are ranked by feasibility first.
        self._shortlists: dict[Unit, np.ndarray] = {}

    def run(self) -> None:
        """Improve the best candidate, or add to a front the candidates that build nothing."""
        if len(self._objectives) == 1:
            self.best = self._best_from(self.best[0]).x
        else:
            self.best = np.vstack([self.best, self._front_without_units()])

    def _best_from(self, x: Controls) -> Evaluated:
        start = self._evaluate(x[None])
        best = self._descended(self._evaluate(self._on_levels(x)[None]))
        if self._units:
            others = self._evaluate(self._exchanges(best.x[0], self._switches))
            # The objective alone ranks them, since units in other places may mend a violation.
            for row in np.argsort(others.objectives[:, 0])[:_PROMISING]:
                best = best.join(self._descended(others.take([row]), move_switches=False)).best()
        self._restart_until_stuck(best)
        known = Evaluated.join(*self._cache.values()).with_tolerance().best(len(self._cache))
        # In float32, candidates are equal if they differ only in the order of like units.
        values = known.objectives[:, 0].astype(np.float32)
        firsts = np.sort(np.unique(values, return_index=True)[1])[:_FINALISTS]
        return start.join(*(self._tuned(known.take([k])) for k in firsts)).best()

    def _front_without_units(self) -> Controls:
        """Start from the switches as given, and try every exchange of each non-dominated state."""
        bare = self._problem.snapped(self._problem.initial)
        bare[[unit.size for unit in self._units]] = 0
        front, tried = self._evaluate(bare[None]), set()
        while new := [x for x in front.x if x.tobytes() not in tried and self._has_budget()]:
            tried.add(new[0].tobytes())
            front = front.join(self._evaluate(self._exchanges(new[0], self._switches)))
            front = front.take(front.violation == front.violation.min())
            front = front.take(non_dominated(np.nan_to_num(front.objectives)))
        return front.x[front.feasible]

    def _has_budget(self, share: float = _COARSE_SHARE) -> bool:
        self._report()
        return super()._has_budget(share)

    def _restart(self, x: Controls, failures: int) -> Evaluated:
        """Drop a few units, which the descent builds anew, and exchange some switches."""
        x = x.copy()
        sizes = self._random.permutation([unit.size for unit in self._units]).astype(int)
        x[sizes[: self._random.integers(2, 5)]] = 0
        for _ in range(self._random.integers(2) if self._units else 3):
            options = self._exchanges(x, self._random.permutation(self._switches)[:1])
            x = self._random.choice(options) if len(options) else x
        here = self._evaluate(x[None])
        if failures % 2:
            # Limits can enclose good candidates, so descend first with violations only penalised.
            self._penalty = self._random.choice(_PENALTIES)
            x = self._descended(self._evaluate(here.x)).x
            self._penalty = 0.0
            here = self._evaluate(x)
        return self._descended(here)

    def _descended(self, here: Evaluated, move_switches: bool = True) -> Evaluated:
        """The local optimum. Each unit tries every site once, and after that only its shortlist."""
        for turn in itertools.count():
            before = here
            # The units that are not built come first.
            for unit in sorted(self._units, key=lambda unit: before.x[0, unit.size] > 0):
                if self._has_budget():
                    here = self._resized(self._moved(here, unit, everywhere=turn == 0), unit)
            for column in self._random.permutation(self._switches) if move_switches else ():
                if self._has_budget():
                    here = self._best_of(here, self._exchanges(here.x[0], [column]))
            if self._units and not here.beats(before) and self._has_budget():
                here = self._best_of(here, self._combined_moves(here.x[0]))
            if not here.beats(before):
                break
        return here

    def _moved(self, here: Evaluated, unit: Unit, everywhere: bool) -> Evaluated:
        """Try a unit at other sites, and at the best of those with other sizes."""
        x = here.x[0].copy()
        if not x[unit.size]:
            x[unit.size] = self._sizes(unit, self._random.choice(_LEVELS_AT_NEW_SITE[1:]))
        sites = self._sites(unit, x[unit.site]) if everywhere else self._shortlists[unit]
        moved = self._evaluate(_varied(x, unit.site, sites))
        order, by_value = moved.ranking(), np.argsort(moved.objectives[:, 0], kind="stable")
        ranks = np.minimum(by_value.argsort(), order.argsort())
        self._shortlists[unit] = sites[np.argsort(ranks, kind="stable")[:_SHORTLIST]]
        blocked = by_value[: min(_BLOCKED, by_value.argsort()[order[0]])]
        sizes = self._sizes(unit, _LEVELS_AT_NEW_SITE)
        rows = [_varied(each, unit.size, sizes) for each in moved.x[[order[0], *blocked]]]
        return self._best_of(here.join(moved), np.vstack(rows))

    def _resized(self, here: Evaluated, unit: Unit) -> Evaluated:
        """Try leaving a unit out, and its size a few levels up and down."""
        levels = np.clip(self._level(unit, here.x[0]) + np.arange(-2, 3), 0, _LEVELS)
        return self._best_of(here, _varied(here.x[0], unit.size, [0, *self._sizes(unit, levels)]))

    def _tuned(self, here: Evaluated) -> Evaluated:
        """A pattern search on the sizes of the units that are built."""
        built = [unit.size for unit in self._units if here.x[0, unit.size]]
        for share in _TUNING_STEPS if built else ():
            for _ in range(_MOST_TUNING_STEPS):
                if not self._has_budget(1.0):
                    return here
                columns = self._random.permutation(built)[:MOST_TUNED]
                reach = np.maximum(share * self._span, self._problem.step)[columns]
                rows = np.tile(here.x, (len(directions := stencil(len(columns))), 1))
                rows[:, columns] += directions * reach
                probes = self._evaluate(rows)
                allowed = self._strict_violation(probes) <= self._strict_violation(here)
                before, here = here, here.join(probes.take(allowed)).best()
                if not here.beats(before):
                    break
        return here

    def _strict_violation(self, candidates: Evaluated) -> np.ndarray:
        return np.array([self._cache[x.tobytes()].violation[0] for x in candidates.x])

    def _on_levels(self, x: Controls) -> Controls:
        x = x.copy()
        for unit in self._units:
            if x[unit.size]:
                x[unit.size] = self._sizes(unit, self._level(unit, x))
        return x

    def _level(self, unit: Unit, x: Controls) -> np.ndarray:
        above = x[unit.size] - self._lower[unit.size]
        return np.round(_LEVELS * above / (self._span[unit.size] or 1))

    def _sizes(self, unit: Unit, levels: np.ndarray) -> np.ndarray:
        return self._lower[unit.size] + levels / _LEVELS * self._span[unit.size]

    def _sites(self, unit: Unit, present: float) -> np.ndarray:
        sites = np.arange(self._upper[unit.site] + 1)
        is_far = np.abs(sites - present) > _MOST_SITES // 8
        return np.sort(sites[np.argsort(is_far + self._random.random(len(sites)))[:_MOST_SITES]])

    def _combined_moves(self, x: Controls) -> Controls:
        """Candidates that each move about three units, to sites high on their shortlists."""
        rows = np.tile(x, (_COMBINATIONS, 1))
        for unit, sites in self._shortlists.items():
            ranks = np.minimum(self._random.geometric(0.3, _COMBINATIONS), len(sites)) - 1
            moves = self._random.random(_COMBINATIONS) < 3 / len(self._units)
            rows[moves, unit.site] = sites[ranks[moves]]
        return rows

    def _exchanges(self, x: Controls, columns: Iterable[int]) -> Controls:
        """The radial candidates that differ from ``x`` in one of these switch controls."""
        rows = [_varied(x, k, np.setdiff1d(range(int(self._upper[k]) + 1), x[k])) for k in columns]
        return self._problem.radial_as_asked(np.vstack([np.zeros((0, len(x))), *rows]))

    def _best_of(self, here: Evaluated, x: Controls) -> Evaluated:
        """The best of ``here`` and the new candidates. On a tie, ``here`` stays."""
        return here.join(self._evaluate(x)).best()

    def _evaluate(self, x: Controls) -> Evaluated:
        """Evaluate through a cache, so that no candidate is paid for twice."""
        x = self._problem.repaired(self._problem.snapped(x))
        x[:, self._problem.switch_slots].sort(axis=1)
        if new := {key: row for row in x if (key := row.tobytes()) not in self._cache}:
            found = super()._evaluate(np.array(list(new.values())))
            self._cache |= {key: found.take([k]) for k, key in enumerate(new)}
        no_objectives = np.zeros((0, len(self._objectives)))
        none = Evaluated(x[:0], no_objectives, np.zeros(0), np.zeros(0, bool))
        found = none.join(*(self._cache[row.tobytes()] for row in x)).with_tolerance()
        if not self._penalty:
            return found
        penalty = self._penalty * found.violation[:, None] * np.abs(found.objectives)
        diverged = np.where(found.violation < np.inf, 0, np.inf)
        return found._replace(objectives=found.objectives + penalty, violation=diverged)


def _varied(x: Controls, column: int, values: np.ndarray | Sequence[float]) -> Controls:
    rows = np.tile(x, (len(values), 1))
    rows[:, column] = values
    return rows
