"""Puts stepped controls on their steps, starting from the optimum of the continuous relaxation.

A dive and a beam search fix the stepped controls in turn, and solve again for the others. Then
single steps are tried until none helps.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Int

from jaxorpd.optimizers.evaluated import TIE
from jaxorpd.optimizers.polish.local import LocalRun, Runs, best_run
from jaxorpd.problem.controls import ControlSpace

Columns = Int[np.ndarray, " _control"]

_WIDEST_BEAM = 32
_FEWEST_GROUPS = 3  # of controls, which a dive rounds one after another
_ON_STEP = 1e-4  # A control within this share of a step counts as on it.


@dataclass(frozen=True)
class Rounding:
    space: ControlSpace
    solve: Callable[[Sequence[LocalRun]], Runs]
    solves: int  # about how many to spend on each run

    def __call__(self, run: LocalRun) -> LocalRun:
        """The run with all its stepped controls fixed on steps."""
        stepped = np.flatnonzero((self.space.step > 0) & (run.lower < run.upper))
        if not len(stepped) or run.excess == np.inf:
            return run
        # The coarsest controls come first, so that the finer ones make up for them.
        order = stepped[np.argsort(self.space.levels[stepped], kind="stable")]
        groups = np.array_split(order, min(len(order), max(self.solves // 3, _FEWEST_GROUPS)))
        best = self._single_steps(self._dive(run, groups), stepped)
        width = min(self.solves // (3 * len(order)), _WIDEST_BEAM)
        if len(groups) < len(order) or width < 2:
            return best
        beam = [run]
        for control in order:
            beam = self._branch(beam, control, width, best)
        found = best_run(*self.solve(beam)) if beam else best
        return self._single_steps(found, stepped) if found.beats(best) else best

    def _dive(self, run: LocalRun, groups: list[Columns]) -> LocalRun:
        """Round one group of controls after another, and solve for the rest each time."""
        for group in groups:
            rounded = run.fixed(group, self.space.snapped(run.x))
            moves = (np.abs(rounded.x - run.x) > _ON_STEP * self.space.step).any()
            run = self.solve([rounded])[0] if moves or group is groups[-1] else rounded
        return run

    def _branch(self, beam: Runs, control: int, width: int, to_beat: LocalRun) -> Runs:
        """The best runs with one more control fixed.

        Its steps are tried outwards from where it is, for as long as they may get into the beam:
        a run is no better than the one that it comes from.
        """
        step = self.space.step[control]
        kept: Runs = []
        waiting = []
        for run in beam:
            nearest = self.space.snapped(run.x)
            off = (run.x - nearest)[control]
            if abs(off) < _ON_STEP * step:
                kept.append(run.fixed(control, nearest))
                waiting += [(kept[-1], nearest + way, way) for way in (-step, step)]
            else:
                way = np.copysign(step, off)
                waiting += [(run, nearest, -way), (run, nearest + way, way)]
        while waiting:
            kept = sorted(kept, key=lambda each: each.rank)[:width]
            cutoff = kept[-1] if len(kept) == width else to_beat
            waiting.sort(key=lambda each: each[0].rank)
            run, at, way = waiting.pop(0)
            on_step = self.space.snapped(at)
            is_in_range = abs(on_step - at)[control] <= step / 2
            # The slope of a control that is already fixed tells what a further step costs at least.
            if is_in_range and run.beats(cutoff, (run.slope * (on_step - run.x))[control]):
                (found,) = self.solve([run.fixed(control, on_step)])
                if found.beats(cutoff):
                    kept.append(found)
                    waiting.append((found, on_step + way, way))
        return sorted(kept, key=lambda each: each.rank)[:width]

    def _single_steps(self, run: LocalRun, stepped: Columns) -> LocalRun:
        """Move one control by one step at a time, first where the slopes promise most."""
        solves = max(self.solves // 3, 2 * _FEWEST_GROUPS if run.excess > 0 else 0)
        tried = {run.x[stepped].tobytes()}
        while solves > 0:
            moved = self.space.snapped(run.x - np.sign(run.slope) * self.space.step)
            promise = ((run.x - moved) * run.slope)[stepped]
            worthwhile = (promise > TIE * run.goal.size(run.objectives)).sum()
            for control in stepped[np.argsort(-promise, kind="stable")[:worthwhile]]:
                trial = run.fixed(control, moved)
                if solves <= 0 or (key := trial.x[stepped].tobytes()) in tried:
                    continue
                tried.add(key)
                solves -= 1
                if (found := self.solve([trial])[0]).beats(run):
                    run = found
                    break
            else:
                break
        return run
