"""From a dispatch to its bound: chooses the relaxations that are affordable, and solves them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxorpd.grid.bound.conic import Proof
from jaxorpd.grid.bound.envelope import Beyond, Envelope, check_controls, envelope_of
from jaxorpd.grid.bound.forms import Forms, Statements
from jaxorpd.grid.bound.lifting import Lifting, chordal_cliques, has_loop, up_to, work
from jaxorpd.grid.bound.relaxation import Relaxation
from jaxorpd.grid.dispatch.definition import Dispatch
from jaxorpd.grid.flow.model import Model
from jaxorpd.problem.bound import INTERRUPTED, LossBound, at_least, no_figure, no_setting
from jaxorpd.support.hardware import usable_memory

CONE, SEMIDEFINITE = "cone", "semidefinite"
# In the unit of `work`, of which a core does about 250,000 a second. A clock would not repeat.
MOST_WORK = 25_000_000
_QUICK_WORK = 1_000_000  # a few seconds
_BYTES_PER_WORK = 240  # thrice what the solver takes: out of memory, it would end the process
_SHARE_FOR_EXTRAS = 0.2  # of the work, for the taps' currents or for the cones' small cliques
_TOO_LARGE = (
    "the network is too large for the semidefinite relaxation, so this is the weaker cone one"
)
_NO_NODES = np.zeros(0, int)

Stopped = Callable[[], bool]


@dataclass(frozen=True)
class _Stage:
    name: str
    relaxation: Relaxation
    statements: Statements
    cliques: list[list[int]]
    is_fallback: bool = False


class _Charged(NamedTuple):
    """The cost is at least ``floor - rate * total``, with the total of the loose nodes' ``|V|²``.

    A loose node has no upper limit on its voltage, as at a star point or an open line end.
    """

    floor: float
    rate: float


class _Solved(NamedTuple):
    of_cost: list[_Charged]
    of_zero: list[_Charged]  # if zero is above zero, there is no point at all
    converged: bool


def affordable_work(quick: bool) -> float:
    """The work that a proof may take on this machine."""
    return min(_QUICK_WORK if quick else MOST_WORK, usable_memory() / _BYTES_PER_WORK)


def prove_bound(
    dispatch: Dispatch,
    stopped: Stopped = lambda: False,
    progress: Callable[[int, int], object] | None = None,
    most_work: float = MOST_WORK,
) -> LossBound:
    """The best that is proven by the time that ``stopped`` says so."""
    for each in dispatch.fixed_violations:
        return no_setting("", f"no control moves what breaks {each.what} at {each.where}")
    try:
        check_controls(dispatch)  # before a model is made of them
        model = Model(dispatch)
        return _best_of_stages(model, envelope_of(model), stopped, progress, most_work)
    except Beyond as reason:
        return no_figure(INTERRUPTED if stopped() else str(reason))


def _best_of_stages(
    model: Model,
    envelope: Envelope,
    stopped: Stopped,
    progress: Callable[[int, int], object] | None,
    most_work: float,
) -> LossBound:
    stages = list(_stages(model, envelope, most_work))
    total = _loose_total(stages[0], stopped)
    best, name, converged = -np.inf, "", False
    spent = np.cumsum([0, *(work(stage.cliques) for stage in stages)])
    for stage, before in zip(stages, spent, strict=False):
        if progress:
            progress(int(100 * before // spent[-1]), 100)
        solved = _solve(stage, stage.relaxation.loss, stopped)
        if _least(solved.of_zero, total) > 0:
            return no_setting(stage.name)
        loss = _least(solved.of_cost, total) * stage.relaxation.unit * model.network.base_mva
        if loss > best and (loss > 0 or solved.converged):
            best, name = loss, stage.name
        converged |= solved.converged and stage.name == stages[-1].name
        if stopped():
            break
    if not name:
        raise Beyond("the solver found no solution of the relaxation, nor a proof that it has none")
    if stopped():
        return at_least(best, name, f"{INTERRUPTED}, and a whole one may be closer")
    if stages[-1].is_fallback:
        return at_least(best, name, _TOO_LARGE)
    return at_least(best, name, "" if converged else "the solver stopped short of its optimum")


def _stages(model: Model, envelope: Envelope, most_work: float) -> Iterator[_Stage]:
    """The quickest first: it may prove that there is no setting, or be all that Ctrl-C leaves."""
    plain = Relaxation(model, envelope)
    statements = plain.statements(_NO_NODES)
    pairs = statements.pairs()
    cliques = chordal_cliques(plain.phasors, pairs)
    is_meshed = has_loop(plain.phasors, pairs)
    yield _Stage(CONE, plain, statements, up_to(2, cliques, pairs), is_fallback=is_meshed)
    if not is_meshed:
        return  # the cones say all that larger cliques would
    for_extras = _SHARE_FOR_EXTRAS * most_work
    if work(cliques) > most_work:
        sizes = range(max(map(len, cliques)), 2, -1)
        for size in sizes:
            if work(each for each in cliques if len(each) <= size) <= for_extras:
                yield _Stage(CONE, plain, statements, up_to(size, cliques, pairs), is_fallback=True)
                break
        return
    yield _Stage(SEMIDEFINITE, plain, statements, cliques)
    if not len(plain.tap_nodes) or work(cliques) > for_extras:
        return
    tighter = Relaxation(model, envelope, tap_currents=True)
    for nodes in (np.append(plain.tap_nodes, plain.far_nodes), plain.tap_nodes):
        statements = tighter.statements(np.unique(nodes))
        cliques = chordal_cliques(tighter.phasors, statements.pairs())
        if work(cliques) <= for_extras:
            yield _Stage(SEMIDEFINITE, tighter, statements, cliques)
            return


def _loose_total(cones: _Stage, stopped: Stopped) -> float:
    """The most that the loose nodes' ``|V|²`` can add up to, given their own balance of power."""
    relaxation = cones.relaxation
    loose = np.flatnonzero(np.isinf(relaxation.vm[1]))
    if not len(loose):
        return 0.0
    stage = _Stage(CONE, relaxation, relaxation.balanced_at(loose), cones.cliques)
    negative = -1 * relaxation.squares[loose].summed(np.zeros(len(loose), int), 1)
    proofs = _solve(stage, negative, stopped).of_cost
    totals = [-floor / (1 - rate) for floor, rate in proofs if rate < 0.5 and np.isfinite(floor)]
    if not totals:
        raise Beyond(
            "some voltages have no upper limit, and none follows from the rest. Give vm_max"
        )
    return max(min(totals), 0.0)


def _solve(stage: _Stage, objective: Forms, stopped: Stopped) -> _Solved:
    relaxation = stage.relaxation
    lifting = Lifting(relaxation.phasors, stage.cliques)
    conic = lifting.conic(stage.statements, relaxation.impedances)
    cost = lifting.matrix(objective).toarray()[0]
    dual, converged = conic.suggested_dual(cost, stopped)
    reach, limited = relaxation.reach(), np.isfinite(relaxation.vm[1])

    def charged(proof: Proof) -> _Charged:
        by_node: Float[np.ndarray, " node"] = lifting.on_squares(proof.residual) @ reach
        floor = proof.floor - by_node[limited] @ relaxation.vm[1, limited] ** 2
        return _Charged(float(floor), float(by_node[~limited].max(initial=0)))

    with np.errstate(all="ignore"):  # what overflows proves nothing, and is passed over
        of_cost, of_zero = ([*map(charged, conic.proofs(c, dual))] for c in (cost, 0 * cost))
    return _Solved(of_cost, of_zero, converged)


def _least(proofs: list[_Charged], loose_total: float) -> float:
    values = [floor - rate * loose_total for floor, rate in proofs]
    return max(filter(np.isfinite, values), default=-np.inf)
