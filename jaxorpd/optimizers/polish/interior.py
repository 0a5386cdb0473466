"""IPOPT, through casadi, on the sparse nonlinear programme (NLP) that a problem offers.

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

from jaxorpd.optimizers.polish.local import LocalRun, Runs, best_run, excess_over, unmixed
from jaxorpd.optimizers.polish.standard_form import PRICE, StandardForm
from jaxorpd.problem.base import Problem

# The size of the goal in each of two stages. The second is tried if a limit is still exceeded.
_WEIGHTS = 10.0, 1e-2
# The price of the complementarity gap in each stage, relative to `PRICE`. A high one is hard to
# solve, and can become a gain until the second stage enforces the never-exceeded limits.
_GAP_PRICES = 1.0, 1e3
_MOST_GAP = 1e-5  # The complementarity constraints hold if their products sum to less.
_PROXIMAL = 1.0  # the weight of the proximal term, beside a goal of the first stage's size
_TIE = 1e-4  # Excesses that differ by less than this share count as equal.
_WORK = 1.5e5  # Solves whose unknowns and rows sum to this take a few seconds.
_BINDING = 1e-2  # A limit is in a conflict if its multiplier exceeds this share of `PRICE`.
_SOLVED = ("Solve_Succeeded", "Solved_To_Acceptable_Level")
_MOST_MISMATCH = 1e-4  # With a larger error in the equations, the limited values mean nothing.
_FEWEST_TO_EXPAND = 200  # From so many affordable solves up, casadi's scalar code is quicker.
_AGREEMENT = 1e-4  # the relative tolerance between the NLP's figures and the problem's
_FIRST_RADIUS, _LEAST_RADIUS = 0.25, 1e-3  # of the trust region, as shares of a range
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
    "option_file_name": "",  # Otherwise an ipopt.opt in the user's folder would be read.
    "max_iter": 150,
    "mu_strategy": "adaptive",
    "bound_relax_factor": 0,  # Otherwise a negative excess, times its price, would be a gain.
    "constr_viol_tol": 1e-7,
    # These four settings save a third of the time, since the matrices are well scaled.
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
_ONE_AT_A_TIME = threading.RLock()  # Neither casadi's symbols nor MUMPS are thread-safe.
_CASADI_BLAS = "libcasadi-tp-openblas"


class _WarmStart(NamedTuple):
    values: dict[str, np.ndarray]  # the unknowns and their multipliers, by casadi's names
    first: np.ndarray  # the objectives at the very start
    stage: int = 0  # an index into `_WEIGHTS`
    solved: bool = False
    disagreed: bool = False  # IPOPT has ended on another solution than the problem's before.


class _CasadiBlas(threadpoolctl.OpenBLASController):
    filename_prefixes = (_CASADI_BLAS,)


threadpoolctl.register(_CasadiBlas)


class _Callback(casadi.Callback):
    """IPOPT's callback after each iteration. It takes no iterate, since that is slow to pass."""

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
            self._nlp = problem.capabilities.nlp(unmixed(problem, objectives)[0])
            self._form = form = StandardForm(problem, objectives, self._nlp)
            self._callback = _Callback()
            self._cold = self._ipopt({"ipopt": _COLD})
        self._blas = threadpoolctl.ThreadpoolController().select(prefix=_CASADI_BLAS)
        self.affordable = int(_WORK / (len(form.lower) + len(form.bounds["lbg"])))
        self._most_tries = int(np.clip(self.affordable, _FEWEST_TRIES, _MOST_TRIES))

    def __call__(self, runs: Sequence[LocalRun], go_on: Callable[[int], bool]) -> Runs:
        # More threads are no quicker, and would make the last digits depend on the machine.
        with _ONE_AT_A_TIME, self._blas.limit(limits=1):
            self._callback.go_on = go_on
            fresh = iter(self._evaluated([run for run in runs if run.warm_start is None]))
            starts = [run if run.warm_start else next(fresh) for run in runs]
            found = [self._solved(start) if go_on(0) else start for start in starts]
            to_check = [k for k, start in enumerate(starts) if self._needs_check(start)]
            checked, refuted = self._evaluated([found[k] for k in to_check]), {}
            for k, actual in zip(to_check, checked, strict=True):
                if not _agree(found[k], actual):
                    refuted[k] = found[k]
                    found[k] = best_run(*self._evaluated([starts[k]]), actual)
            for k in refuted:
                # Of several starts towards one goal, only the best is worth the time.
                rivals = [run.rank for run in found if run.goal is found[k].goal]
                if found[k].rank == min(rivals) and refuted[k].beats(found[k]):
                    tries = _FEWEST_TRIES if runs[k].warm_start else self._most_tries
                    found[k] = self._in_trust_region(found[k], tries)
            return found

    def conflict(self, run: LocalRun) -> list[dict[str, Any]]:
        """The limits that a run exceeds, and those that keep it from exceeding them less."""
        if not 0 < run.excess < np.inf or "lam_g0" not in run.warm_start.values:
            return []
        shares = run.warm_start.values["lam_g0"][: len(self._limits.names)] / PRICE
        found = {}  # It lists a branch once, though each of its ends has a limit.
        for k in np.argsort(-np.abs(shares), kind="stable")[: (np.abs(shares) > _BINDING).sum()]:
            sides, where, condition = self._nlp.elements[k]
            what = sides[int(shares[k] > 0)]
            found[what, where, condition] = {"what": what, "where": where}
            if condition:
                found[what, where, condition]["condition"] = condition
        return list(found.values())

    @functools.cached_property
    def _warm(self) -> casadi.Function:
        derivatives = {name: self._cold.get_function(f"nlp_{key}") for name, key in _DERIVATIVES}
        derivatives["jac_g"] = self._form.jacobian
        if self.affordable >= _FEWEST_TO_EXPAND:
            derivatives = {name: each.expand() for name, each in derivatives.items()}
        return self._ipopt(derivatives | {"ipopt": _WARM})

    def _ipopt(self, options: dict[str, Any]) -> casadi.Function:
        shared: Any = {"iteration_callback": self._callback, "jac_g": self._form.jacobian}
        return casadi.nlpsol("polish", "ipopt", self._form.nlp, _QUIET | shared | options)

    def _evaluated(self, runs: Runs) -> Runs:
        """The runs with the states that the problem's own evaluation finds, and their figures."""
        form, found = self._form, []
        all_states = self._nlp.states_at(np.array([run.x for run in runs])) if runs else ()
        for run, states in zip(runs, all_states, strict=True):
            unknowns = form.guess(run.x / self._nlp.units, states).full().ravel()
            objectives, excess = self._figures(unknowns)
            first = run.warm_start.first if run.warm_start else objectives
            warm_start = _WarmStart({"x0": unknowns}, first, disagreed=run.warm_start is not None)
            found.append(replace(run, objectives=objectives, excess=excess, warm_start=warm_start))
        return found

    def _figures(self, unknowns: np.ndarray) -> tuple[np.ndarray, float]:
        objectives, limited, error, gap = (a.full().ravel() for a in self._form.figures(unknowns))
        excess = excess_over(self._limits, limited) + (gap.item() if gap > _MOST_GAP else 0.0)
        return objectives, excess if error < _MOST_MISMATCH else np.inf

    def _needs_check(self, start: LocalRun) -> bool:
        """Whether IPOPT may reach another solution. From a confirmed optimum nearby, it won't."""
        warm = start.warm_start
        return not warm.solved or warm.disagreed or self._nlp.either_or.numel() > 0

    def _in_trust_region(self, best: LocalRun, tries: int) -> LocalRun:
        """Move the controls only a little at a time, and keep what the problem confirms.

        The equations have several solutions, and IPOPT can end on one that is not the problem's.
        """
        radius, span = _FIRST_RADIUS, best.upper - best.lower
        if not span.any():
            return best
        for _ in range(tries):
            if best.excess == np.inf or radius < _LEAST_RADIUS or not self._callback.go_on(0):
                break
            near = np.clip([best.x - radius * span, best.x + radius * span], best.lower, best.upper)
            claimed = self._solved(replace(best, lower=near[0], upper=near[1]))
            claimed = replace(claimed, lower=best.lower, upper=best.upper)
            (actual,) = self._evaluated([claimed])
            if _agree(claimed, actual) and not actual.beats(best):
                return best_run(claimed, best)
            if not claimed.beats(best):
                return best
            radius = np.nanmax(np.abs(actual.x - best.x) / span)
            if _agree(claimed, actual):
                radius *= 2
            else:
                radius /= 2 if actual.beats(best) else 4
            best = best_run(actual, best)
        return replace(best, cut_short=True)

    def _solved(self, run: LocalRun) -> LocalRun:
        """Solve stage by stage. A run that needed the second stage to be feasible starts there."""
        best = None
        for stage in range(0 if run.excess else run.warm_start.stage, len(_WEIGHTS)):
            run = self._converged(run, stage)
            # The first stage may exceed limits that no real setting does, so its excess is untrue.
            is_truer = self._nlp.never_exceeded.any() and run.excess < np.inf
            if best is None or is_truer or run.excess < (1 - _TIE) * best.excess:
                best = run
            if not run.excess or not self._callback.go_on(0):
                break
        return best or run

    def _converged(self, run: LocalRun, stage: int) -> LocalRun:
        found = self._attempt(run, stage, self._warm if run.warm_start.solved else self._cold)
        if run.warm_start.solved and not found.warm_start.solved and self._callback.go_on(0):
            found = self._attempt(run, stage, self._cold)
        if found.warm_start.solved or not self._callback.go_on(0):
            return found
        # Among many saddles IPOPT crawls. A proximal term makes the NLP convex.
        held = self._attempt(found, stage, self._warm, _PROXIMAL)
        return replace(held if held.warm_start.solved else found, cut_short=True)

    def _attempt(
        self, run: LocalRun, stage: int, solver: casadi.Function, proximal: float = 0.0
    ) -> LocalRun:
        form, warm, count, units = self._form, run.warm_start, len(run.x), self._nlp.units
        # An objective may fall to zero, as a deviation does.
        sizes = np.maximum(np.abs(run.objectives), 1e-3 * np.abs(warm.first))
        weight = _WEIGHTS[stage] / run.goal.size(sizes)
        out = solver(
            **warm.values,  # Unlike `run.x`, these controls match their states.
            p=form.parameters(run.goal, weight, _GAP_PRICES[stage], proximal, run.x / units),
            lbx=np.r_[run.lower / units, form.lower[count:]],
            ubx=np.r_[run.upper / units, form.upper(stage, warm.values["x0"])[count:]],
            **form.bounds,
        )
        start = {f"{name}0": out[name].full().ravel() for name in ("x", "lam_x", "lam_g")}
        start["x0"] = form.with_exact_zeros(start["x0"])
        objectives, excess = self._figures(start["x0"])
        solved = solver.stats()["return_status"] in _SOLVED
        return replace(
            run,
            x=np.clip(start["x0"][:count] * units, run.lower, run.upper),
            objectives=objectives,
            excess=excess,
            slope=-start["lam_x0"][:count] / (weight * units),
            cut_short=False,
            warm_start=warm._replace(values=start, stage=stage, solved=solved),
        )


def _agree(claimed: LocalRun, actual: LocalRun) -> bool:
    promised, found = (np.r_[run.objectives, run.excess] for run in (claimed, actual))
    return actual.excess < np.inf and np.allclose(promised, found, rtol=_AGREEMENT, atol=1e-6)
