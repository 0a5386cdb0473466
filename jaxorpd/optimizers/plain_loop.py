"""Runs a user's plain function, groups its evaluations into generations, and stops it on budget."""

import inspect
import sys
from threading import Event, Lock
from typing import Any, NoReturn

import numpy as np
from jaxtyping import Float

from jaxorpd.optimizers.history import History
from jaxorpd.optimizers.operators.archive import keep_spread
from jaxorpd.optimizers.outcome import Outcome, Progress, Stopwatch, stop_on_interrupt
from jaxorpd.optimizers.own.plain import PlainFunction
from jaxorpd.optimizers.protocol import Members
from jaxorpd.optimizers.scoring import Scored
from jaxorpd.optimizers.search import Search, Status
from jaxorpd.support.errors import InputError, mark_user_error, notify
from jaxorpd.support.programs import compiled
from jaxorpd.support.tracing import trace


class _RunIsOver(BaseException):
    """Stops the user's function. It is no Exception, so the function's handlers let it pass."""


def run(search: Search[PlainFunction], seed: int, progress: Progress) -> Outcome:
    """Run the function until its budget is spent. If it returns sooner, it is started again."""
    watch, method, rng = Stopwatch(), search.method, np.random.default_rng(seed)
    with stop_on_interrupt() as stop:
        cost = Cost(search, stop, progress)
        while not cost._is_over:
            before = cost._spent
            _call(method, cost, rng)
            if cost._spent == before and not cost._is_over:
                raise InputError(f"{method.name} returned without calling cost")
            if not before and not cost._is_over:
                notify(
                    f"{method.name} returned before it had used population x iterations = "
                    f"{cost._budget:,} evaluations, so it was started again for the rest"
                )
    return cost._history.outcomes(watch, interrupted=cost._spent < cost._budget)[0]


def _call(method: PlainFunction, cost: "Cost", rng: np.random.Generator) -> None:
    tracer = sys.gettrace()
    try:
        method.call(cost, rng)
    except _RunIsOver:
        pass
    except Exception as error:
        if cost._refused:  # The function caught `_RunIsOver`, and raised another error.
            return
        if cost.objectives > 1:
            note = f"With {cost.objectives} objectives, each cost is a row of that many."
            mark_user_error(error, note)
        raise
    finally:
        sys.settrace(tracer)


class Cost:
    """The ``cost`` that the user's function calls. Only the call and ``objectives`` are public."""

    def __init__(self, search: Search[PlainFunction], stop: Event, progress: Progress) -> None:
        self._search, self._stop, self._progress = search, stop, progress
        self.objectives = search.space.objectives
        self._budget = search.space.population * search.space.iterations
        self._spent = self._refused = 0
        self._history = History(search, 1)
        self._unrecorded: list[Scored] = []
        self._front = _Front(search) if self.objectives > 1 else None
        self._lock = Lock()

    def __call__(self, x: Any) -> Any:
        with self._lock:
            if self._is_over:
                self._end()
            unit = self._checked(x)
            rows = unit.reshape(-1, unit.shape[-1])
            cost = self._scored(rows[: self._budget - self._spent])
            if len(cost) < len(rows):
                self._end()
        cost = cost if self._search.method.gives_rows else cost[:, 0]
        return cost[0] if unit.ndim == 1 else cost

    def __deepcopy__(self, _memo: Any) -> "Cost":
        """Libraries copy their problems, and every copy must count."""
        return self

    def __reduce__(self) -> NoReturn:
        raise InputError("cost cannot go to another process. Pass it a whole population instead.")

    @property
    def _is_over(self) -> bool:
        return self._spent == self._budget or self._stop.is_set()

    def _checked(self, x: Any) -> Float[np.ndarray, "*pop control"]:
        dim = self._search.space.dim
        try:
            unit = np.array(x, float)  # a copy, since the function may go on to change its own
        except (TypeError, ValueError):
            raise InputError(f"cost takes an array of plain numbers, not {x!r:.80}") from None
        if unit.ndim not in (1, 2) or unit.shape[-1] != dim:
            raise InputError(
                f"cost takes one position of {dim} numbers, or a population of shape [n, {dim}], "
                f"not the shape {list(unit.shape)}"
            )
        return unit

    def _scored(self, rows: Float[np.ndarray, "n control"]) -> Float[np.ndarray, "n objective"]:
        if not len(rows):
            return np.empty((0, self.objectives))
        scored = self._search.score(rows, singly=len(rows) == 1)
        self._spent += len(rows)
        self._unrecorded.append(scored)
        population = self._search.space.population
        if generations := self._spent // population - self._history.length:
            waiting = Scored.joined(self._unrecorded)
            for first in range(0, generations * population, population):
                self._add_generation(waiting.take(slice(first, first + population)))
            self._unrecorded = [waiting.take(slice(generations * population, None))]
        return scored.cost.copy()

    def _add_generation(self, scored: Scored) -> None:
        status = self._front.after(scored) if self._front else Status({})
        self._history.add(scored, len(scored.x), [status])
        if self._history.length % self._search.chunk == 0:
            self._progress(self._history.length, self._search.space.iterations)

    def _end(self) -> NoReturn:
        self._refused += 1
        if self._refused > 1:  # A bare `except:` swallowed the first, so raise inside its handler.
            sys.settrace(lambda *_: None)
            frame = inspect.currentframe()
            while frame and frame.f_code is not PlainFunction.call.__code__:
                frame.f_trace = None if frame.f_globals is globals() else _end_at_next_line
                frame = frame.f_back
        raise _RunIsOver


def _end_at_next_line(frame: Any, event: str, _argument: Any) -> Any:
    if event == "line":
        raise _RunIsOver
    return _end_at_next_line


class _Front:
    """The Pareto archive of a user's function, which need not keep one itself."""

    def __init__(self, search: Search[PlainFunction]) -> None:
        space = search.space
        x: Any = np.full(space.shape, 0.5)
        cost: Any = np.full((space.population, space.objectives), np.inf)
        self._members = empty = Members(x, cost)

        def merge(kept: Members, new: Members) -> Status:
            return search.status_of(keep_spread(kept, new))

        identity = "front", space, search.compromise
        self._merge = compiled(lambda: trace(merge, empty, empty), identity)

    def after(self, scored: Scored) -> Status:
        status = self._merge(*self._members, scored.unit, scored.cost)
        self._members = status.front
        return status
