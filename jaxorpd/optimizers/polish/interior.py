"""IPOPT, through casadi, on the sparse programme that a problem offers.

Limits are elastic: they may be exceeded at a high price. So every run has a solution, and where
the limits cannot all hold, it is the one of least excess.
"""

import functools
import threading
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import casadi
import numpy as np
import threadpoolctl

from jaxorpd.optimizers.polish.local import Run, excess_over, parts_of
from jaxorpd.optimizers.polish.standard_form import StandardForm
from jaxorpd.problem.base import Problem

_PRICE = 1e3  # of a unit of excess
# The size of the goal beside that price. The next is tried while a limit is exceeded.
_WEIGHTS = 10.0, 1e-2
# The price of an either-or beside that of an excess. Dear ones are hard to solve, and can be
# turned to a gain until the second stage holds the firm limits.
_RIGOURS = 1.0, 1e3
_BOTH = 1e-5  # below this sum of their products, the either-ors hold
_PULL = 1.0  # beside a goal of the first weight
_TIE = 1e-4  # of an excess
_WORK = 1.5e5  # unknowns and rows, summed over the runs that take a few seconds
_BINDING = 1e-2  # of the price: a limit that gains less by giving way is no part of a conflict
_SOLVED = ("Solve_Succeeded", "Solved_To_Acceptable_Level")
_BALANCE = 1e-4  # beyond this error in the equations, the limits say nothing
_FEWEST_TO_EXPAND = 200  # affordable runs: on short vectors, scalar code is quicker
_AGREEMENT = 1e-4  # between a figure of the programme and that of the problem
_FIRST_REACH, _LEAST_REACH = 0.25, 1e-3  # of a range
_FEWEST_TRIES, _MOST_TRIES = 4, 24
_DERIVATIVES = ("grad_f", "grad_f"), ("hess_lag", "hess_l")
_QUIET: dict[str, Any] = {
    "no_nlp_grad": True,
    "print_time": False,
    "show_eval_warnings": False,
    "calc_lam_p": False,
}
_COLD = {
    "print_level": 0,
    "sb": "yes",
    "option_file_name": "",  # or an ipopt.opt in the user's folder would be read
    "max_iter": 150,
    "mu_strategy": "adaptive",
    "bound_relax_factor": 0,  # times the price, a negative excess would be a gain
    "constr_viol_tol": 1e-7,
    # A third quicker on these matrices, which are well scaled.
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
    "mumps_pivot_order": 0,
    "min_refinement_steps": 0,
    # Near a saddle the slope falls only slowly, so a goal that stands still is enough.
    "acceptable_iter": 5,
    "acceptable_tol": 1e-2,
    "acceptable_obj_change_tol": 1e-7,
    "acceptable_compl_inf_tol": 1e-7,
    "acceptable_constr_viol_tol": 1e-6,
}
_WARM = _COLD | {
    "max_iter": 60,
    "warm_start_init_point": "yes",
    "warm_start_bound_push": 1e-6,
    "warm_start_slack_bound_push": 1e-6,
    "warm_start_mult_bound_push": 1e-6,
}
_ONE_AT_A_TIME = threading.RLock()  # neither casadi's symbols nor MUMPS are thread-safe


class _Memory(NamedTuple):
    start: dict[str, np.ndarray]  # the unknowns and their multipliers, by casadi's names
    first: np.ndarray  # the objectives at the very start
    stage: int = 0  # which of the weights
    solved: bool = False
    doubted: bool = False  # IPOPT has strayed from the problem's own solution before


class _CasadiBlas(threadpoolctl.OpenBLASController):
    filename_prefixes = ("libcasadi-tp-openblas",)


threadpoolctl.register(_CasadiBlas)


class _Watcher(casadi.Callback):
    """Called after each iteration. It asks for none of the iterate, which is slow to pass."""

    def __init__(self) -> None:
        super().__init__()
        self.go_on: Callable[[int], bool] = bool
        self.construct("watcher", {})

    def get_n_in(self) -> int:
        return casadi.nlpsol_n_out()

    def get_sparsity_in(self, _: int) -> casadi.Sparsity:
        return casadi.Sparsity(0, 0)

    def eval(self, _: object) -> list[bool]:
        return [not self.go_on(1)]


class InteriorPoint:
    def __init__(self, problem: Problem, objectives: tuple[str, ...]) -> None:
        self._limits = problem.limits
        with _ONE_AT_A_TIME:
            assert problem.capabilities.nlp is not None
            self._programme = problem.capabilities.nlp(parts_of(problem, objectives)[0])
            self._form = form = StandardForm(problem, objectives, self._programme, _PRICE)
            self._watcher = _Watcher()
            self._cold = self._ipopt({"ipopt": _COLD})
        self._blas = threadpoolctl.ThreadpoolController().select(
            prefix=_CasadiBlas.filename_prefixes[0]
        )
        self.affordable = int(_WORK / (len(form.least) + len(form.bounds["lbg"])))
        self._most_tries = int(np.clip(self.affordable, _FEWEST_TRIES, _MOST_TRIES))

    def __call__(self, runs: Sequence[Run], go_on: Callable[[int], bool]) -> list[Run]:
        # More threads are no quicker, and would make the last digits depend on the machine.
        with _ONE_AT_A_TIME, self._blas.limit(limits=1):
            self._watcher.go_on = go_on
            fresh = iter(self._evaluated([run for run in runs if run.memory is None]))
            starts = [run if run.memory else next(fresh) for run in runs]
            found = [self._solved(start) if go_on(0) else start for start in starts]
            doubted = [k for k, start in enumerate(starts) if self._is_doubted(start)]
            strayed = {}
            for k, seen in zip(doubted, self._evaluated([found[k] for k in doubted]), strict=True):
                if not _agree(found[k], seen):
                    strayed[k] = found[k]
                    found[k] = min(*self._evaluated([starts[k]]), seen, key=lambda run: run.rank)
            for k in strayed:
                # Of several starts towards one goal, only the best is worth the time.
                rivals = [run.rank for run in found if run.goal is found[k].goal]
                if found[k].rank == min(rivals) and strayed[k].beats(found[k]):
                    tries = _FEWEST_TRIES if runs[k].memory else self._most_tries
                    found[k] = self._crept(found[k], tries)
            return found

    def conflict(self, run: Run) -> list[dict[str, Any]]:
        """The limits that a run exceeds, and those that keep it from exceeding them less."""
        if not 0 < run.excess < np.inf or "lam_g0" not in run.memory.start:
            return []
        shares = run.memory.start["lam_g0"][: len(self._limits.names)] / _PRICE
        found = {}  # a branch has a limit at each end
        for k in np.argsort(-np.abs(shares), kind="stable")[: (np.abs(shares) > _BINDING).sum()]:
            sides, where, condition = self._programme.elements[k]
            what = sides[int(shares[k] > 0)]
            found[what, where, condition] = {"what": what, "where": where}
            found[what, where, condition] |= {"condition": condition} if condition else {}
        return list(found.values())

    @functools.cached_property
    def _warm(self) -> casadi.Function:
        derivatives = {name: self._cold.get_function(f"nlp_{own}") for name, own in _DERIVATIVES}
        derivatives["jac_g"] = self._form.jacobian
        if self.affordable >= _FEWEST_TO_EXPAND:
            derivatives = {name: each.expand() for name, each in derivatives.items()}
        return self._ipopt(derivatives | {"ipopt": _WARM})

    def _ipopt(self, options: dict[str, Any]) -> casadi.Function:
        shared: Any = {"iteration_callback": self._watcher, "jac_g": self._form.jacobian}
        return casadi.nlpsol("polish", "ipopt", self._form.nlp, _QUIET | shared | options)

    def _evaluated(self, runs: list[Run]) -> list[Run]:
        """With the states that the problem's own evaluation finds, and so with its figures."""
        form, found = self._form, []
        all_states = self._programme.states_at(np.array([run.x for run in runs])) if runs else ()
        for run, states in zip(runs, all_states, strict=True):
            unknowns = form.guess(run.x / self._programme.units, states).full().ravel()
            objectives, excess = self._figures(unknowns)
            first = run.memory.first if run.memory else objectives
            memory = _Memory({"x0": unknowns}, first, doubted=run.memory is not None)
            found.append(replace(run, objectives=objectives, excess=excess, memory=memory))
        return found

    def _figures(self, unknowns: np.ndarray) -> tuple[np.ndarray, float]:
        objectives, limited, error, both = (
            each.full().ravel() for each in self._form.figures(unknowns)
        )
        excess = excess_over(self._limits, limited) + (both.item() if both > _BOTH else 0.0)
        return objectives, excess if error < _BALANCE else np.inf

    def _is_doubted(self, start: Run) -> bool:
        """A short way from a confirmed optimum, IPOPT keeps to the same solution."""
        return not start.memory.solved or start.memory.doubted or self._programme.either_or.numel()

    def _crept(self, best: Run, tries: int) -> Run:
        """The equations have several solutions, and IPOPT ended on one that is not the problem's.

        So move the controls only a little at a time, and keep what the problem confirms.
        """
        reach, span = _FIRST_REACH, best.upper - best.lower
        if not span.any():
            return best
        for _ in range(tries):
            if best.excess == np.inf or reach < _LEAST_REACH or not self._watcher.go_on(0):
                break
            near = np.clip([best.x - reach * span, best.x + reach * span], best.lower, best.upper)
            claimed = self._solved(replace(best, lower=near[0], upper=near[1]))
            claimed = replace(claimed, lower=best.lower, upper=best.upper)
            (seen,) = self._evaluated([claimed])
            if _agree(claimed, seen) and not seen.beats(best):
                return min(claimed, best, key=lambda run: run.rank)
            if not claimed.beats(best):
                return best
            reach = np.nanmax(np.abs(seen.x - best.x) / span)
            reach *= 2 if _agree(claimed, seen) else 1 / 2 if seen.beats(best) else 1 / 4
            best = min(seen, best, key=lambda run: run.rank)
        return replace(best, cut_short=True)

    def _solved(self, run: Run) -> Run:
        """A run that needed the second stage to get inside the limits hands that on."""
        best = None
        for stage in range(0 if run.excess else run.memory.stage, len(_WEIGHTS)):
            run = self._converged(run, stage)
            # The first stage may exceed firm limits, which is no setting's true figure.
            is_truer = self._programme.never_exceeded.any() and run.excess < np.inf
            if best is None or is_truer or run.excess < (1 - _TIE) * best.excess:
                best = run
            if not run.excess or not self._watcher.go_on(0):
                break
        return best or run

    def _converged(self, run: Run, stage: int) -> Run:
        found = self._attempt(run, stage, self._warm if run.memory.solved else self._cold)
        if run.memory.solved and not found.memory.solved and self._watcher.go_on(0):
            found = self._attempt(run, stage, self._cold)
        if found.memory.solved or not self._watcher.go_on(0):
            return found
        # Among many saddles IPOPT crawls. Held near where it got to, the programme is convex.
        held = self._attempt(found, stage, self._warm, _PULL)
        return replace(held if held.memory.solved else found, cut_short=True)

    def _attempt(self, run: Run, stage: int, solver: casadi.Function, pull: float = 0.0) -> Run:
        form, count, units = self._form, len(run.x), self._programme.units
        # An objective may fall to zero, as a deviation does.
        sizes = np.maximum(np.abs(run.objectives), 1e-3 * np.abs(run.memory.first))
        weight = _WEIGHTS[stage] / run.goal.size(sizes)
        out = solver(
            **run.memory.start,  # its states suit its controls, which makes it better than `run.x`
            p=form.parameters(run.goal, weight, _RIGOURS[stage], pull, run.x / units),
            lbx=np.r_[run.lower / units, form.least[count:]],
            ubx=np.r_[run.upper / units, form.most(stage, run.memory.start["x0"])[count:]],
            **form.bounds,
        )
        start = {f"{name}0": out[name].full().ravel() for name in ("x", "lam_x", "lam_g")}
        start["x0"] = form.landed(start["x0"])
        objectives, excess = self._figures(start["x0"])
        solved = solver.stats()["return_status"] in _SOLVED
        return replace(
            run,
            x=np.clip(start["x0"][:count] * units, run.lower, run.upper),
            objectives=objectives,
            excess=excess,
            slope=-start["lam_x0"][:count] / (weight * units),
            cut_short=False,
            memory=run.memory._replace(start=start, stage=stage, solved=solved),
        )


def _agree(claimed: Run, seen: Run) -> bool:
    told, found = (np.r_[run.objectives, run.excess] for run in (claimed, seen))
    return seen.excess < np.inf and np.allclose(told, found, rtol=_AGREEMENT, atol=1e-6)
