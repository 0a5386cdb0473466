"""A local search for a study whose evaluations are dear: it changes one choice at a time.

Moves of different units hardly interact, so the best few of each are also tried together. That
steps over the ridges that discrete taps put between good plans. Sizes stay on a coarse ladder until
the end, since one that is tuned to the edge of a tap would hold every other unit in its place.

A plan on the ladder counts if it is feasible, even by a limit's tolerance. Tuning never uses more
of a tolerance than that plan did.
"""

import itertools
import threading
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxorpd.optimizers.outcome import Outcome, Progress, Stopwatch, stop_on_interrupt
from jaxorpd.optimizers.polish.front import non_dominated
from jaxorpd.optimizers.polish.local import Controls, Seen
from jaxorpd.optimizers.polish.neighbourhoods import beats, stencil
from jaxorpd.problem.base import Problem
from jaxorpd.problem.controls import Unit

_COARSE_SHARE = 0.9  # of a budget as large as the search's; the rest is for tuning
_PATIENCE = 30  # kicks in a row that find nothing better
_PRICES = 0.1, 1.0, 10.0  # of a violation of 1, as shares of the objective
_MOST_SITES = 256  # in one sweep; of more, the nearest in number and a random part
_SHORTLIST = 10  # sites of each unit
_PROMISING = 2  # other switch states to descend from
_BLOCKED = 3  # better moves that break a limit, and are tried at other sizes
_MIXES = 128
_RUNGS, _WIDE_RUNGS = 20, np.arange(0, 21, 4)  # of a size's range, and those tried at a new site
_FINALISTS = 6
_NUDGES = 0.025, 0.01, 0.003, 0.001  # shares of a size's range
_MOST_TUNED = 6  # sizes at a time, since the probes grow with their square
_MOST_NUDGES = 8  # of one length


@dataclass(frozen=True)
class OneByOne:
    problem: Problem
    objectives: tuple[str, ...]

    def __call__(self, search: Outcome, seed: int, progress: Progress | None = None) -> Outcome:
        """Never worse than the search. A front gains the plans that build nothing."""
        watch, best = Stopwatch(), search.best
        with stop_on_interrupt() as stop, np.errstate(all="ignore"):
            walk = _Walk(self, search.evaluations, seed, stop, progress)
            if len(self.objectives) == 1:
                best = walk.best_from(best[0]).x
            else:
                best = np.vstack([best, walk.front_without_units()])
        evaluations, times = search.evaluations + walk.evaluations, watch.times_after(search)
        return replace(
            search, best=best, evaluations=evaluations, interrupted=stop.is_set(), **times
        )


class _Walk:
    def __init__(
        self,
        task: OneByOne,
        budget: float,
        seed: int,
        stop: threading.Event,
        progress: Progress | None,
    ) -> None:
        self._problem, self._objectives, self._budget = task.problem, task.objectives, budget
        self._random, self._stop, self._progress = np.random.default_rng(seed), stop, progress
        self._units = task.problem.sited
        self._lower, self._upper = task.problem.lower, task.problem.upper
        self._span = self._upper - self._lower
        choices = {k for k, control in enumerate(task.problem.controls) if control.choices}
        self._switches = sorted(choices - {unit.site for unit in self._units})
        self._known: dict[bytes, Seen] = {}
        self._price = 0.0  # 0: feasibility comes first
        self._shortlists: dict[Unit, np.ndarray] = {}

    @property
    def evaluations(self) -> int:
        return len(self._known)

    def best_from(self, x: Controls) -> Seen:
        start = self._seen(x[None])
        best = self._descended(self._seen(self._on_rungs(x)[None]))
        if self._units:
            others = self._seen(self._exchanges(best.x[0], self._switches))
            # By the objective alone, since units in other places may mend a violation.
            for row in np.argsort(others.objectives[:, 0])[:_PROMISING]:
                best = _better(best, self._descended(others.take([row]), switching=False))
        idle = 0
        while idle < _PATIENCE and self._goes_on():
            kicked = self._kicked(best.x[0])
            found = self._descended(self._across_limits(kicked) if idle % 2 else kicked)
            idle, best = 0 if beats(found, best) else idle + 1, _better(best, found)
        known = _by_verdict(Seen.joined(*self._known.values()))
        known = known.take(_order(known))
        values = known.objectives[:, 0].astype(np.float32)  # alike if like units change places
        firsts = np.sort(np.unique(values, return_index=True)[1])[:_FINALISTS]
        return _better(start, Seen.joined(*(self._tuned(known.take([k])) for k in firsts)))

    def front_without_units(self) -> Controls:
        """From the switches as given, the exchanges of every plan that no other dominates."""
        bare = self._problem.snapped(self._problem.initial)
        bare[[unit.size for unit in self._units]] = 0
        front, tried = self._seen(bare[None]), set()
        while new := [x for x in front.x if x.tobytes() not in tried and self._goes_on()]:
            tried.add(new[0].tobytes())
            seen = Seen.joined(front, self._seen(self._exchanges(new[0], self._switches)))
            front = seen.take(seen.violation == seen.violation.min())
            front = front.take(non_dominated(np.nan_to_num(front.objectives)))
        return front.x[front.feasible]

    def _goes_on(self, share: float = _COARSE_SHARE) -> bool:
        if self._progress:
            self._progress(int(100 * min(self.evaluations / self._budget, 1)), 100)
        return self.evaluations < share * self._budget and not self._stop.is_set()

    def _descended(self, here: Seen, switching: bool = True) -> Seen:
        """Every site is tried once for each unit, and after that only its shortlist."""
        for turn in itertools.count():
            before, everywhere = here, turn == 0
            for unit in self._absent_first(here.x[0]):
                if self._goes_on():
                    here = self._resized(self._moved(here, unit, everywhere), unit)
            for column in self._random.permutation(self._switches) if switching else ():
                if self._goes_on():
                    here = _better(here, self._seen(self._exchanges(here.x[0], [column])))
            if self._units and not beats(here, before) and self._goes_on():
                here = _better(here, self._seen(self._mixes(here.x[0])))
            if not beats(here, before):
                break
        return here

    def _across_limits(self, here: Seen) -> Seen:
        """A descent on which a violation only has a price, since limits wall good plans in."""
        self._price = self._random.choice(_PRICES)
        x = self._descended(self._seen(here.x)).x
        self._price = 0.0
        return self._seen(x)

    def _moved(self, here: Seen, unit: Unit, everywhere: bool) -> Seen:
        x = here.x[0].copy()
        x[unit.size] = x[unit.size] or self._sizes(unit, self._random.choice(_WIDE_RUNGS[1:]))
        sites = self._sites(unit, x[unit.site]) if everywhere else self._shortlists[unit]
        seen = self._seen(_varied(x, unit.site, sites))
        order, by_value = _order(seen), np.argsort(seen.objectives[:, 0], kind="stable")
        ranks = np.minimum(by_value.argsort(), order.argsort())
        self._shortlists[unit] = sites[np.argsort(ranks, kind="stable")[:_SHORTLIST]]
        blocked = by_value[: min(_BLOCKED, by_value.argsort()[order[0]])]
        leaders = seen.x[[order[0], *blocked]]
        rows = [_varied(each, unit.size, self._sizes(unit, _WIDE_RUNGS)) for each in leaders]
        return _better(here, Seen.joined(seen, self._seen(np.vstack(rows))))

    def _resized(self, here: Seen, unit: Unit) -> Seen:
        """Left out, or a few rungs up or down."""
        x = here.x[0]
        rungs = np.clip(self._rung(unit, x) + np.arange(-2, 3), 0, _RUNGS)
        return _better(here, self._seen(_varied(x, unit.size, [0, *self._sizes(unit, rungs)])))

    def _tuned(self, here: Seen) -> Seen:
        """A pattern search on the sizes of the units that are built."""
        built = [unit.size for unit in self._units if here.x[0, unit.size]]
        for share in _NUDGES if built else ():
            for _ in range(_MOST_NUDGES):
                if not self._goes_on(1.0):
                    return here
                columns = self._random.permutation(built)[:_MOST_TUNED]
                reach = np.maximum(share * self._span, self._problem.step)[columns]
                rows = np.tile(here.x, (len(ways := stencil(len(columns))), 1))
                rows[:, columns] += ways * reach
                seen = self._seen(rows)
                allowed = self._excess(seen) <= self._excess(here)
                before, here = here, _better(here, seen.take(allowed))
                if not beats(here, before):
                    break
        return here

    def _excess(self, seen: Seen) -> np.ndarray:
        return np.array([self._known[x.tobytes()].violation[0] for x in seen.x])

    def _absent_first(self, x: Controls) -> list[Unit]:
        return sorted(self._units, key=lambda unit: x[unit.size] > 0)

    def _on_rungs(self, x: Controls) -> Controls:
        x = x.copy()
        for unit in self._units:
            x[unit.size] = x[unit.size] and self._sizes(unit, self._rung(unit, x))
        return x

    def _rung(self, unit: Unit, x: Controls) -> np.ndarray:
        above = x[unit.size] - self._lower[unit.size]
        return np.round(_RUNGS * above / (self._span[unit.size] or 1))

    def _sizes(self, unit: Unit, rungs: np.ndarray) -> np.ndarray:
        return self._lower[unit.size] + rungs / _RUNGS * self._span[unit.size]

    def _sites(self, unit: Unit, present: float) -> np.ndarray:
        sites = np.arange(self._upper[unit.site] + 1)
        is_far = np.abs(sites - present) > _MOST_SITES // 8
        return np.sort(sites[np.argsort(is_far + self._random.random(len(sites)))[:_MOST_SITES]])

    def _mixes(self, x: Controls) -> Controls:
        """Each moves a few units to the best of their shortlists."""
        rows = np.tile(x, (_MIXES, 1))
        for unit, sites in self._shortlists.items():
            ranks = np.minimum(self._random.geometric(0.3, _MIXES), len(sites)) - 1
            moves = self._random.random(_MIXES) < 3 / len(self._units)
            rows[moves, unit.site] = sites[ranks[moves]]
        return rows

    def _exchanges(self, x: Controls, columns: Iterable[int]) -> Controls:
        """Those that change one switch, or to any other listed state."""
        parts = [_varied(x, k, np.setdiff1d(range(int(self._upper[k]) + 1), x[k])) for k in columns]
        return self._problem.radial_as_asked(np.vstack([np.zeros((0, len(x))), *parts]))

    def _kicked(self, x: Controls) -> Seen:
        """Without some of its units, which a descent builds anew, or with other switches open."""
        x = x.copy()
        sizes = self._random.permutation([unit.size for unit in self._units]).astype(int)
        x[sizes[: self._random.integers(2, 5)]] = 0
        for _ in range(self._random.integers(2) if self._units else 3):
            options = self._exchanges(x, self._random.permutation(self._switches)[:1])
            x = self._random.choice(options) if len(options) else x
        return self._seen(x[None])

    def _seen(self, x: Controls) -> Seen:
        """No plan is evaluated twice."""
        x = self._problem.repaired(self._problem.snapped(x))
        x[:, self._problem.switch_slots].sort(axis=1)
        if new := {key: row for row in x if (key := row.tobytes()) not in self._known}:
            rows = np.array(list(new.values()))
            seen = Seen.at(self._problem, self._objectives, rows, many=True)
            self._known |= {key: seen.take([k]) for k, key in enumerate(new)}
        none = Seen(x[:0], np.zeros((0, len(self._objectives))), np.zeros(0), np.zeros(0, bool))
        seen = _by_verdict(Seen.joined(none, *(self._known[row.tobytes()] for row in x)))
        return _priced(seen, self._price) if self._price else seen


def _varied(x: Controls, column: int, values: np.ndarray | Sequence[float]) -> Controls:
    rows = np.tile(x, (len(values), 1))
    rows[:, column] = values
    return rows


def _by_verdict(seen: Seen) -> Seen:
    return seen._replace(violation=np.where(seen.feasible, 0.0, seen.violation))


def _priced(seen: Seen, price: float) -> Seen:
    objectives = seen.objectives + price * seen.violation[:, None] * np.abs(seen.objectives)
    return seen._replace(
        objectives=objectives, violation=np.where(seen.violation < np.inf, 0, np.inf)
    )


def _order(seen: Seen) -> np.ndarray:
    return np.lexsort([seen.objectives[:, 0], seen.violation])


def _better(here: Seen, others: Seen) -> Seen:
    """The best of all, and of equals ``here``."""
    seen = Seen.joined(here, others)
    return seen.take(_order(seen)[:1])
