"""From an optimum between the steps to a good point on them.

A beam search fixes the stepped controls in turn, and solves again for the others. Then single
steps are tried until none helps.
"""

import numpy as np
from jaxtyping import Bool, Int

from jaxorpd.optimizers.polish.local import TIE, Run, Solve
from jaxorpd.problem.controls import ControlSpace

_WIDEST_BEAM = 32
_FEWEST_LEVELS = 3
_ON_STEP = 1e-4  # of a step


def onto_steps(space: ControlSpace, solve: Solve, relaxed: list[Run], solves: int) -> list[Run]:
    """Each run with its stepped controls fixed on steps, in about so many solves for each."""
    return [_onto_steps(space, solve, run, solves) for run in relaxed]


def _onto_steps(space: ControlSpace, solve: Solve, run: Run, solves: int) -> Run:
    stepped = np.flatnonzero((space.step > 0) & (run.lower < run.upper))
    if not len(stepped) or run.excess == np.inf:
        return run
    # The coarsest first, so that the finer ones make up for them.
    order = stepped[np.argsort(space.levels[stepped], kind="stable")]
    groups = np.array_split(order, min(len(order), max(solves // 3, _FEWEST_LEVELS)))
    best = _walk(space, solve, _dive(space, solve, run, groups), stepped, solves)
    if len(groups) < len(order) or (width := min(solves // (3 * len(order)), _WIDEST_BEAM)) < 2:
        return best
    beam = [run]
    for control in order:
        beam = _branch(space, solve, beam, control, width, best)
    found = min(solve(beam), key=lambda each: each.rank, default=best)
    return _walk(space, solve, found, stepped, solves) if found.beats(best) else best


def _dive(
    space: ControlSpace, solve: Solve, run: Run, groups: list[Int[np.ndarray, " _control"]]
) -> Run:
    """Round one group after another."""
    for group in groups:
        rounded = run.fixed(_mask(space, group), space.snapped(run.x))
        moves = (np.abs(rounded.x - run.x) > _ON_STEP * space.step).any()
        run = solve([rounded])[0] if moves or group is groups[-1] else rounded
    return run


def _branch(
    space: ControlSpace, solve: Solve, beam: list[Run], control: int, width: int, to_beat: Run
) -> list[Run]:
    """The best runs with one more control fixed.

    Its steps are tried outwards from where it is, for as long as they may get into the beam:
    a run is no better than the one that it comes from.
    """
    which, step = _mask(space, control), space.step[control]
    kept: list[Run] = []
    waiting = []
    for run in beam:
        nearest = space.snapped(run.x)
        off = (run.x - nearest)[control]
        if abs(off) < _ON_STEP * step:
            kept.append(run.fixed(which, nearest))
            waiting += [(kept[-1], nearest + way, way) for way in (-step, step)]
        else:
            way = np.copysign(step, off)
            waiting += [(run, nearest, -way), (run, nearest + way, way)]
    while waiting:
        kept = sorted(kept, key=lambda each: each.rank)[:width]
        bar = kept[-1] if len(kept) == width else to_beat
        waiting.sort(key=lambda each: each[0].rank)
        run, at, way = waiting.pop(0)
        on_step = space.snapped(at)
        if abs(on_step - at)[control] > step / 2:  # beyond its range
            continue
        # The slope of a control that is already fixed tells what a further step costs at least.
        least = (run.slope * (on_step - run.x))[control]
        if run.beats(bar, least) and (found := solve([run.fixed(which, on_step)])[0]).beats(bar):
            kept.append(found)
            waiting.append((found, on_step + way, way))
    return sorted(kept, key=lambda each: each.rank)[:width]


def _walk(
    space: ControlSpace, solve: Solve, run: Run, stepped: Int[np.ndarray, " _control"], solves: int
) -> Run:
    """Try the steps that the slopes promise most for, one at a time."""
    solves = max(solves // 3, 2 * _FEWEST_LEVELS * (run.excess > 0))
    tried = {run.x[stepped].tobytes()}
    while solves > 0:
        moved = space.snapped(run.x - np.sign(run.slope) * space.step)
        promise = ((run.x - moved) * run.slope)[stepped]
        worthwhile = (promise > TIE * run.goal.size(run.objectives)).sum()
        for control in stepped[np.argsort(-promise, kind="stable")[:worthwhile]]:
            trial = run.fixed(_mask(space, control), moved)
            if solves <= 0 or (key := trial.x[stepped].tobytes()) in tried:
                continue
            tried.add(key)
            solves -= 1
            if (found := solve([trial])[0]).beats(run):
                run = found
                break
        else:
            break
    return run


def _mask(
    space: ControlSpace, controls: Int[np.ndarray, "..."] | int
) -> Bool[np.ndarray, " control"]:
    return np.isin(np.arange(len(space.controls)), controls)
