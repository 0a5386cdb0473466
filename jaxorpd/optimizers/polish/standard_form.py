"""A problem's NLP as IPOPT takes it: smooth, with one cost, and with elastic limits."""

from typing import Any

import casadi
import numpy as np
from jaxtyping import Float

from jaxorpd.optimizers.polish.local import SOFTNESS, Goal, unmixed
from jaxorpd.problem.base import Problem
from jaxorpd.problem.evaluation import Objective
from jaxorpd.problem.nlp import Expression, Nlp

PRICE = 1e3  # in the cost, of a unit by which a limit is exceeded
_FAR = 1e6  # An aim of so many scales stands for an infinite one.
_NEXT_TO_ZERO = 1e-8


class StandardForm:
    """The controls are the first unknowns, and the limits the first rows."""

    def __init__(self, problem: Problem, objectives: tuple[str, ...], nlp: Nlp) -> None:
        given = [nlp.controls, nlp.states]
        # Each unknown has a symbol, a lower bound and a first guess.
        self._unknowns = list(zip(given, [-np.inf, nlp.least_states], given, strict=True))
        limits, limited = problem.limits, nlp.limited
        below = self._excess(limits.lower, lambda bound, rows: bound - limited[rows, 0])
        above = self._excess(limits.upper, lambda bound, rows: limited[rows, 0] - bound)
        self._rows: list[tuple[Expression, Any, Any]] = [
            (limited + below - above, limits.lower, limits.upper),
            (nlp.equations, 0.0, 0.0),
        ]
        names, mix = unmixed(problem, objectives)
        forms = [self._objective(nlp.terms[n], problem.objectives[n]) for n in names]
        weights = casadi.DM(mix)
        smooth, exact = (weights @ casadi.vertcat(*each) for each in zip(*forms, strict=True))
        sparse = casadi.vertcat(*(row for row, _, _ in self._rows))

        aim, scale = (casadi.MX.sym(name, len(objectives)) for name in ("aim", "scale"))
        tilt, weight = casadi.MX.sym("tilt"), casadi.MX.sym("weight")
        goal, dense = smooth / scale, []
        if len(objectives) > 1:
            # The costs get unknowns of their own, or the goal's Hessian would be dense.
            costs = self._unknown(-np.inf, exact)
            dense = casadi.vertsplit(smooth - costs)
            self._rows += [(row, 0.0, 0.0) for row in dense]
            distances: Expression = (costs - aim) / scale / SOFTNESS
            top: Expression = casadi.mmax(distances)
            total: Expression = casadi.sum1(casadi.exp(distances - top))
            goal = SOFTNESS * (top + casadi.log(total))
            goal += tilt * casadi.sum1(costs / scale)

        symbols, lower, guesses = zip(*self._unknowns, strict=True)
        rows, *bounds = zip(*self._rows, strict=True)
        x, g = casadi.vertcat(*symbols), casadi.vertcat(*rows)
        proximal, centre = casadi.MX.sym("proximal"), casadi.MX.sym("centre", len(nlp.units))
        gap_price = casadi.MX.sym("gap_price")
        p = casadi.vertcat(aim, scale, tilt, weight, gap_price, proximal, centre)
        gap: Expression = casadi.sum1(casadi.vertcat(nlp.either_or, 0))  # of complementarity
        unmet: Expression = casadi.sum1(casadi.vertcat(below, above, 0)) + gap_price * gap
        penalty = PRICE * unmet + proximal * casadi.sumsqr(nlp.controls - centre)
        self.nlp = {"x": x, "p": p, "f": weight * goal + penalty, "g": g}
        self.lower = _per_row(lower, symbols)
        # The upper bounds of the first stage, and of the second, which follows if a limit fails.
        self._upper = np.full((2, len(self.lower)), np.inf)
        self._upper[0, len(nlp.units) + np.flatnonzero(nlp.fixed_in_first_stage)] = 0
        self._discontinuous = len(nlp.units) + np.flatnonzero(nlp.discontinuous)
        has_slack = np.isfinite([limits.lower, limits.upper])
        never_exceeded = np.concatenate([nlp.never_exceeded[rows] for rows in has_slack])
        self._upper[1, sum(each.numel() for each in given) + np.flatnonzero(never_exceeded)] = 0
        self.bounds = {"lbg": _per_row(bounds[0], rows), "ubg": _per_row(bounds[1], rows)}
        self.guess = casadi.Function("guess", given, [casadi.vertcat(*guesses)])
        error = casadi.norm_2(nlp.equations)
        figures = [exact, casadi.densify(limited), error, casadi.densify(gap)]
        self.figures = casadi.Function("figures", [x], figures)
        # Dense rows are differentiated apart, or the Jacobian would need a sweep for each unknown.
        slopes = [casadi.jacobian(sparse, x), *(casadi.gradient(row, x).T for row in dense)]
        self.jacobian = casadi.Function("jacobian", [x, p], [g, casadi.vertcat(*slopes)])

    def upper(self, stage: int, start: Float[np.ndarray, " unknown"]) -> np.ndarray:
        upper = self._upper[stage].copy()
        if stage == 0:
            upper[self._discontinuous[start[self._discontinuous] == 0]] = 0
        return upper

    def with_exact_zeros(self, unknowns: Float[np.ndarray, " unknown"]) -> np.ndarray:
        """Round discontinuous states to zero, since an interior point stops just short of it."""
        unknowns = unknowns.copy()
        unknowns[self._discontinuous[unknowns[self._discontinuous] < _NEXT_TO_ZERO]] = 0
        return unknowns

    @staticmethod
    def parameters(
        goal: Goal, weight: float, gap_price: float, proximal: float, centre: np.ndarray
    ) -> np.ndarray:
        """The NLP's parameters. ``proximal`` weighs the controls' distance from ``centre``."""
        aim = np.where(np.isfinite(goal.aim), goal.aim, _FAR * goal.scale)
        return np.r_[aim, goal.scale, goal.tilt, weight, gap_price, proximal, centre]

    def _objective(self, terms: Expression, objective: Objective) -> tuple[Expression, Expression]:
        """An objective as IPOPT minimises it, without kinks, and as it really is."""
        if objective.reduction == "sum" or not terms.numel():
            total = casadi.densify(casadi.sum1(casadi.vertcat(terms, 0)))
            return total, total
        if objective.reduction == "abs":
            up, down = (self._unknown(0.0, casadi.fmax(sign * terms, 0)) for sign in (1, -1))
            self._rows.append((terms - up + down, 0.0, 0.0))
            return casadi.sum1(up + down), casadi.norm_1(terms)
        size = terms.numel() // objective.groups
        largest = casadi.vertcat(*map(casadi.mmax, casadi.vertsplit(terms, size)))
        levels = self._unknown(-np.inf, largest)
        self._rows.append((terms - casadi.vec(casadi.repmat(levels.T, size, 1)), -np.inf, 0.0))
        return casadi.sum1(levels), casadi.sum1(largest)

    def _excess(self, bounds: Float[np.ndarray, " limit"], beyond: Any) -> Expression:
        """The slacks of one side of the limits: an unknown for each finite bound, or else zero."""
        rows, excess = np.flatnonzero(np.isfinite(bounds)).tolist(), casadi.MX.zeros(len(bounds))
        if rows:
            excess[rows, 0] = self._unknown(0.0, casadi.fmax(beyond(bounds[rows], rows), 0))
        return excess

    def _unknown(self, lower: float, guess: Expression) -> Expression:
        symbol = casadi.MX.sym("helper", guess.numel())
        self._unknowns.append((symbol, lower, guess))
        return symbol


def _per_row(values: Any, columns: Any) -> Float[np.ndarray, " row"]:
    pairs = zip(values, columns, strict=True)
    return np.concatenate([np.broadcast_to(value, column.numel()) for value, column in pairs])
