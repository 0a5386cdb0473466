"""A problem's programme as IPOPT takes it: smooth, with one cost, and with elastic limits."""

from typing import Any

import casadi
import numpy as np
from jaxtyping import Float

from jaxorpd.optimizers.polish.local import SOFTNESS, Goal, parts_of
from jaxorpd.problem.base import Problem
from jaxorpd.problem.evaluation import Objective
from jaxorpd.problem.nlp import Expression, Nlp

_FAR = 1e6  # scales: stands for an infinite aim
_NEXT_TO_ZERO = 1e-8


class StandardForm:
    """The controls are the first unknowns, and the limits the first rows."""

    def __init__(
        self, problem: Problem, objectives: tuple[str, ...], programme: Nlp, price: float
    ) -> None:
        given = [programme.controls, programme.states]
        # Each with its least value and its first guess.
        self._unknowns = list(zip(given, [-np.inf, programme.least_states], given, strict=True))
        limits, limited = problem.limits, programme.limited
        below = self._excess(limits.lower, lambda bound, rows: bound - limited[rows, 0])
        above = self._excess(limits.upper, lambda bound, rows: limited[rows, 0] - bound)
        self._rows: list[tuple[Expression, Any, Any]] = [
            (limited + below - above, limits.lower, limits.upper),
            (programme.equations, 0.0, 0.0),
        ]
        names, mix = parts_of(problem, objectives)
        parts = [self._part(programme.terms[n], problem.objectives[n]) for n in names]
        smooth, exact = (
            casadi.DM(mix) @ casadi.vertcat(*each) for each in zip(*parts, strict=True)
        )
        sparse = casadi.vertcat(*(row for row, _, _ in self._rows))

        aim, scale = (casadi.MX.sym(name, len(objectives)) for name in ("aim", "scale"))
        tilt, weight = casadi.MX.sym("tilt"), casadi.MX.sym("weight")
        goal, dense = smooth / scale, []
        if len(objectives) > 1:
            # Unknowns of their own, or the goal's curvature would tie every state to every other.
            costs = self._unknown(-np.inf, exact)
            dense = casadi.vertsplit(smooth - costs)
            self._rows += [(row, 0.0, 0.0) for row in dense]
            distances: Expression = (costs - aim) / scale / SOFTNESS
            top: Expression = casadi.mmax(distances)
            total: Expression = casadi.sum1(casadi.exp(distances - top))
            goal = SOFTNESS * (top + casadi.log(total))
            goal += tilt * casadi.sum1(costs / scale)

        symbols, least, guesses = zip(*self._unknowns, strict=True)
        rows, *bounds = zip(*self._rows, strict=True)
        x, g = casadi.vertcat(*symbols), casadi.vertcat(*rows)
        pull, centre = casadi.MX.sym("pull"), casadi.MX.sym("centre", len(programme.units))
        rigour = casadi.MX.sym("rigour")
        p = casadi.vertcat(aim, scale, tilt, weight, rigour, pull, centre)
        both: Expression = casadi.sum1(casadi.vertcat(programme.either_or, 0))
        unmet: Expression = casadi.sum1(casadi.vertcat(below, above, 0)) + rigour * both
        penalty = price * unmet + pull * casadi.sumsqr(programme.controls - centre)
        self.nlp = {"x": x, "p": p, "f": weight * goal + penalty, "g": g}
        self.least = _spread(least, symbols)
        # While the limits may all hold, and once they cannot.
        self._most = np.full((2, len(self.least)), np.inf)
        self._most[0, len(programme.units) + np.flatnonzero(programme.fixed_in_first_stage)] = 0
        self._jumpy = len(programme.units) + np.flatnonzero(programme.discontinuous)
        firm = np.concatenate([programme.never_exceeded[np.isfinite(each)] for each in limits[1:3]])
        self._most[1, sum(each.numel() for each in given) + np.flatnonzero(firm)] = 0
        self.bounds = {"lbg": _spread(bounds[0], rows), "ubg": _spread(bounds[1], rows)}
        self.guess = casadi.Function("guess", given, [casadi.vertcat(*guesses)])
        error = casadi.norm_2(programme.equations)
        figures = [exact, casadi.densify(limited), error, casadi.densify(both)]
        self.figures = casadi.Function("figures", [x], figures)
        # Among the others, a dense row would need a sweep for each unknown.
        slopes = [casadi.jacobian(sparse, x), *(casadi.gradient(row, x).T for row in dense)]
        self.jacobian = casadi.Function("jacobian", [x, p], [g, casadi.vertcat(*slopes)])

    def most(self, stage: int, start: Float[np.ndarray, " unknown"]) -> np.ndarray:
        most = self._most[stage].copy()
        if stage == 0:
            most[self._jumpy[start[self._jumpy] == 0]] = 0
        return most

    def landed(self, unknowns: Float[np.ndarray, " unknown"]) -> np.ndarray:
        """An interior point stops just short of zero, on the wrong side of a jump."""
        unknowns = unknowns.copy()
        unknowns[self._jumpy[unknowns[self._jumpy] < _NEXT_TO_ZERO]] = 0
        return unknowns

    @staticmethod
    def parameters(
        goal: Goal, weight: float, rigour: float, pull: float, centre: np.ndarray
    ) -> np.ndarray:
        """``rigour`` weighs the either-ors, and ``pull`` draws the controls towards ``centre``."""
        aim = np.where(np.isfinite(goal.aim), goal.aim, _FAR * goal.scale)
        return np.r_[aim, goal.scale, goal.tilt, weight, rigour, pull, centre]

    def _part(self, terms: Expression, objective: Objective) -> tuple[Expression, Expression]:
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
        """An unknown for each finite bound, and zero for the others."""
        rows, excess = np.flatnonzero(np.isfinite(bounds)).tolist(), casadi.MX.zeros(len(bounds))
        if rows:
            excess[rows, 0] = self._unknown(0.0, casadi.fmax(beyond(bounds[rows], rows), 0))
        return excess

    def _unknown(self, least: float, guess: Expression) -> Expression:
        symbol = casadi.MX.sym("helper", guess.numel())
        self._unknowns.append((symbol, least, guess))
        return symbol


def _spread(values: Any, columns: Any) -> Float[np.ndarray, " row"]:
    pairs = zip(values, columns, strict=True)
    return np.concatenate([np.broadcast_to(value, column.numel()) for value, column in pairs])
