"""A dispatch as a sparse nonlinear programme in its controls and the voltages of each condition."""

import operator
from collections.abc import Callable, Collection, Sequence
from functools import partial

import casadi
import numpy as np
from jaxtyping import Float, Int

from jaxorpd.grid.conditions.arrays import Conditions
from jaxorpd.grid.flow import solve as evaluator
from jaxorpd.grid.flow.model import Model, State
from jaxorpd.grid.kinds.limits import Constraint
from jaxorpd.grid.nlp.flow import FlowExpressions, Unknowns
from jaxorpd.problem.condition_results import WORST
from jaxorpd.problem.nlp import Expression, Nlp


def nlp_of(
    model: Model,
    constraints: Sequence[Constraint],
    objectives: Collection[str],
    conditions: Conditions | None = None,
) -> Nlp:
    controls = conditions.controls if conditions else [c.control for c in model.dispatch.controls]
    symbol = casadi.MX.sym("x", len(controls))
    # IPOPT damps all unknowns alike where it meets a saddle. In Mvar, shunts would crawl.
    units = np.array([max(control.upper - control.lower, 1.0) for control in controls])
    x = _rows(model, symbol * units, conditions)
    weights = conditions.weights if conditions else np.ones(1)
    has_lindex = (weights > 0) & any(name.startswith("lindex") for name in objectives)
    # Conditions with the same unknowns are the columns of one flow.
    variant = conditions.variant if conditions else np.zeros(1, int)
    kinds, kind = np.unique(np.column_stack([variant, has_lindex]), axis=0, return_inverse=True)
    members = [np.flatnonzero(kind.ravel() == k) for k in range(len(kinds))]
    unknowns = [Unknowns(model, *each) for each in kinds.tolist()]
    sizes = [len(each.least) * len(own) for each, own in zip(unknowns, members, strict=True)]
    states = casadi.MX.sym("states", sum(sizes))
    blocks = casadi.vertsplit(states, np.cumsum([0, *sizes]).tolist())
    flows = [
        FlowExpressions(each, x[:, own.tolist()], casadi.reshape(block, -1, len(own)))
        for each, own, block in zip(unknowns, members, blocks, strict=True)
    ]

    def by_condition(of: Callable[[FlowExpressions], Expression]) -> Expression:
        return casadi.horzcat(*map(of, flows))[:, np.concatenate(members).argsort().tolist()]

    def by_state(of: Callable[[Unknowns], np.ndarray]) -> np.ndarray:
        return np.concatenate(
            [np.tile(of(a), len(b)) for a, b in zip(unknowns, members, strict=True)]
        )

    def terms(name: str) -> Expression:
        counted = np.flatnonzero(weights)
        own = by_condition(operator.attrgetter(name.removesuffix(WORST)))[:, counted.tolist()]
        shares = casadi.repmat(casadi.DM(weights[counted]).T, own.size1(), 1)
        return casadi.vec(own if name.endswith(WORST) else own * shares)

    never_exceeded = [each.never_exceeded(constraints) for each in unknowns]
    return Nlp(
        controls=symbol,
        units=units,
        states=states,
        least_states=by_state(lambda each: each.least),
        fixed_in_first_stage=by_state(lambda each: each.fixed_in_first_stage),
        discontinuous=by_state(lambda each: each.discontinuous),
        states_at=partial(_states_at, model, conditions, unknowns, members),
        equations=casadi.veccat(*(each.equations for each in flows)),
        terms={name: terms(name) for name in objectives},
        limited=casadi.vec(by_condition(lambda each: each.limited(constraints))),
        never_exceeded=np.concatenate([never_exceeded[k] for k in kind.ravel()]),
        elements=[
            (each.sides, where, name)
            for name in (conditions.names if conditions else [None])
            for each in constraints
            for where in each.where
        ],
        either_or=casadi.veccat(*(each.either_or for each in flows)),
    )


def _states_at(
    model: Model,
    conditions: Conditions | None,
    unknowns: Sequence[Unknowns],
    members: Sequence[Int[np.ndarray, " _condition"]],
    x: Float[np.ndarray, "run control"],
) -> Float[np.ndarray, "run state"]:
    """From the power flow, or from the stored voltages where that diverges."""

    def solved(state: State) -> tuple[np.ndarray, np.ndarray]:
        voltage, start = np.asarray(state.voltage), model.equations.start[:, None]
        drop = model.drop(state) / voltage if any(e.has_lindex for e in unknowns) else 0 * voltage
        return np.where(state.converged, voltage, start), np.where(state.converged, drop, 0)

    rows = conditions.rows(x) if conditions else x
    known = [rows, *evaluator.in_numpy(model, solved, rows)]
    known = [each.reshape(-1, len(x), each.shape[1]).swapaxes(0, 1) for each in known]
    return np.hstack(
        [
            each.states(*(array[:, own] for array in known)).reshape(len(x), -1)
            for each, own in zip(unknowns, members, strict=True)
        ]
    )


def _rows(model: Model, x: Expression, conditions: Conditions | None) -> Expression:
    """As ``Model.expanded``, with a column for each condition."""
    if not conditions:
        return _with_plan(model, x)
    count, controls = conditions.picks.shape
    own = casadi.vertcat(x, conditions.initial)[conditions.picks.ravel().tolist()]
    own = casadi.reshape(own, controls, count)
    planned = casadi.repmat(_with_plan(model, own[:, 0])[controls:, :], 1, count)
    return casadi.vertcat(own, planned, casadi.DM(conditions.expanded(conditions.data.T)))


def _with_plan(model: Model, x: Expression) -> Expression:
    """As ``Plan.expanded``, for choices that are fixed and switches that need no repair."""

    def chosen(control: int, count: int) -> Expression:
        return casadi.fabs(x[control] - np.arange(count)) < 0.5

    rows, plan = [x], model.plan
    for fleet in plan.fleets:
        at = [chosen(unit.site, len(fleet.nodes)) for unit in fleet.units]
        rows += [sum(map(operator.mul, at, sizes)) for sizes in fleet.sizes(x)]
    if plan.switching:
        radial = plan.switching.radial
        rows.append(sum(chosen(-k - 1, len(radial.switches)) for k in range(radial.count)))
    return casadi.vertcat(*rows)
