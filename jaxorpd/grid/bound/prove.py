"""Proves a lower bound on the loss, by solving the SOCP and SDP relaxations that are affordable."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxorpd.grid.bound.conic import DualBound
from jaxorpd.grid.bound.envelope import Envelope, NotCovered, check_controls, envelope_of
from jaxorpd.grid.bound.forms import Constraints, Forms
from jaxorpd.grid.bound.lifting import Lifting, chordal_cliques, cliques_up_to, has_loop, work
from jaxorpd.grid.bound.relaxation import Relaxation
from jaxorpd.grid.dispatch.definition import Dispatch
from jaxorpd.grid.flow.model import Model
from jaxorpd.problem.bound import INTERRUPTED, LossBound, at_least, no_figure, no_setting
from jaxorpd.support.hardware import usable_memory

CONE, SEMIDEFINITE = "cone", "semidefinite"
# A core does about 250,000 units of `work` a second. A time limit would not be reproducible.
MOST_WORK = 25_000_000
_QUICK_WORK = 1_000_000  # This takes a few seconds.
_BYTES_PER_WORK = 240  # Thrice what the solver needs, since it ends the process if memory runs out.
_SHARE_FOR_EXTRAS = 0.2  # The share of the work for tap currents, or for the SOCP's small cliques.
_TOO_LARGE = (
    "the network is too large for the semidefinite relaxation, so this is the weaker cone one"
)

Stopped = Callable[[], bool]
Progress = Callable[[int, int], object]


class _Stage(NamedTuple):
    name: str
    relaxation: Relaxation
    constraints: Constraints
    cliques: list[list[int]]
    is_fallback: bool = False  # It is weaker than the SDP relaxation.


class _AffineBound(NamedTuple):
    """The bound ``cost >= value - rate * total``, with ``total`` the unlimited nodes' sum of |V|².

    An unlimited node has no upper voltage limit, as at a star point or an open line end.
    """

    value: float
    rate: float


class _Solution(NamedTuple):
    of_cost: list[_AffineBound]
    of_zero: list[_AffineBound]  # A positive bound on a zero cost certifies infeasibility.
    converged: bool


def affordable_work(quick: bool) -> float:
    """The work that a proof may take on this machine."""
    return min(_QUICK_WORK if quick else MOST_WORK, usable_memory() / _BYTES_PER_WORK)


def prove_bound(
    dispatch: Dispatch,
    stopped: Stopped = lambda: False,
    progress: Progress | None = None,
    most_work: float = MOST_WORK,
) -> LossBound:
    """The tightest bound that is proven before ``stopped`` returns true, or why there is none."""
    if dispatch.fixed_violations:
        first = dispatch.fixed_violations[0]
        return no_setting("", f"no control moves what breaks {first.what} at {first.where}")
    try:
        check_controls(dispatch)  # Unsupported controls must be refused before `Model` sees them.
        return _best_of_stages(Model(dispatch), stopped, progress, most_work)
    except NotCovered as reason:
        return no_figure(INTERRUPTED if stopped() else str(reason))


def _best_of_stages(
    model: Model, stopped: Stopped, progress: Progress | None, most_work: float
) -> LossBound:
    stages = list(_stages(model, envelope_of(model), most_work))
    total = _bound_on_unlimited(stages[0], stopped)
    best, name, converged = -np.inf, "", False
    spent = np.cumsum([0, *(work(stage.cliques) for stage in stages)])
    for stage, before in zip(stages, spent, strict=False):
        if progress:
            progress(int(100 * before // spent[-1]), 100)
        solved = _solve(stage, stage.relaxation.loss, stopped)
        if _best_value(solved.of_zero, total) > 0:
            return no_setting(stage.name)
        loss = _best_value(solved.of_cost, total) * stage.relaxation.base * model.network.base_mva
        if loss > best and (loss > 0 or solved.converged):
            best, name = loss, stage.name
        converged |= solved.converged and stage.name == stages[-1].name
        if stopped():
            break
    if not name:
        raise NotCovered(
            "the solver found no solution of the relaxation, nor a proof that it has none"
        )
    if stopped():
        return at_least(best, name, f"{INTERRUPTED}, and a whole one may be closer")
    if stages[-1].is_fallback:
        return at_least(best, name, _TOO_LARGE)
    return at_least(best, name, "" if converged else "the solver stopped short of its optimum")


def _stages(model: Model, envelope: Envelope, most_work: float) -> Iterator[_Stage]:
    """The relaxations to solve. The quick SOCP is first, for an early verdict or after Ctrl-C."""
    basic = Relaxation(model, envelope)
    constraints = basic.constraints(current_limited=np.zeros(0, int))
    pairs = constraints.pairs()
    cliques = chordal_cliques(basic.phasors, pairs)
    is_meshed = has_loop(basic.phasors, pairs)
    yield _Stage(CONE, basic, constraints, cliques_up_to(2, cliques, pairs), is_fallback=is_meshed)
    if not is_meshed:
        return  # On a radial network the SOCP relaxation is as tight as the SDP one.
    for_extras = _SHARE_FOR_EXTRAS * most_work
    if work(cliques) > most_work:
        for size in range(max(map(len, cliques)), 2, -1):
            if work(each for each in cliques if len(each) <= size) <= for_extras:
                small = cliques_up_to(size, cliques, pairs)
                yield _Stage(CONE, basic, constraints, small, is_fallback=True)
                break
        return
    yield _Stage(SEMIDEFINITE, basic, constraints, cliques)
    if not len(basic.tap_nodes) or work(cliques) > for_extras:
        return
    tighter = Relaxation(model, envelope, tap_currents=True)
    for nodes in (np.append(basic.tap_nodes, basic.far_nodes), basic.tap_nodes):
        constraints = tighter.constraints(np.unique(nodes))
        cliques = chordal_cliques(tighter.phasors, constraints.pairs())
        if work(cliques) <= for_extras:
            yield _Stage(SEMIDEFINITE, tighter, constraints, cliques)
            return


def _bound_on_unlimited(socp: _Stage, stopped: Stopped) -> float:
    """An upper bound on the unlimited nodes' sum of |V|², from their own power balance."""
    relaxation = socp.relaxation
    unlimited = np.flatnonzero(np.isinf(relaxation.vm[1]))
    if not len(unlimited):
        return 0.0
    stage = _Stage(CONE, relaxation, relaxation.power_balance(unlimited), socp.cliques)
    negative = -1 * relaxation.squares[unlimited].summed(np.zeros(len(unlimited), int), 1)
    bounds = _solve(stage, negative, stopped).of_cost
    totals = [-value / (1 - rate) for value, rate in bounds if rate < 0.5 and np.isfinite(value)]
    if not totals:
        problem = "some voltages have no upper limit, and none follows from the rest. Give vm_max"
        raise NotCovered(problem)
    return max(min(totals), 0.0)


def _solve(stage: _Stage, objective: Forms, stopped: Stopped) -> _Solution:
    relaxation = stage.relaxation
    lifting = Lifting(relaxation.phasors, stage.cliques)
    conic = lifting.conic(stage.constraints, relaxation.impedances)
    cost = lifting.matrix(objective).toarray()[0]
    dual, converged = conic.suggested_dual(cost, stopped)
    square_bounds, limited = relaxation.square_bounds(), np.isfinite(relaxation.vm[1])

    def at_voltage_limits(bound: DualBound) -> _AffineBound:
        """Bound the term with the dual residual by the upper voltage limits."""
        by_node = lifting.diagonal_weights(bound.residual) @ square_bounds
        value = bound.value - by_node[limited] @ relaxation.vm[1, limited] ** 2
        return _AffineBound(float(value), float(by_node[~limited].max(initial=0)))

    with np.errstate(all="ignore"):  # A bound that overflows is not finite, and is ignored.
        of_cost = [at_voltage_limits(each) for each in conic.dual_bounds(cost, dual)]
        of_zero = [at_voltage_limits(each) for each in conic.dual_bounds(0 * cost, dual)]
    return _Solution(of_cost, of_zero, converged)


def _best_value(bounds: list[_AffineBound], unlimited_total: float) -> float:
    values = [value - rate * unlimited_total for value, rate in bounds]
    return max(filter(np.isfinite, values), default=-np.inf)
