"""A dispatch as a sparse nonlinear programme in its controls and the voltages of each condition."""

import operator
from collections.abc import Callable, Collection, Sequence
from functools import partial

import casadi
import numpy as np
from jaxtyping import Float, Int

from jaxorpd.grid.dispatch.conditions import Conditions
from jaxorpd.grid.dispatch.siting import SitingAndSwitching
from jaxorpd.grid.flow.evaluator import RowEvaluator
from jaxorpd.grid.flow.quantities import SolvedTile
from jaxorpd.grid.kinds.objectives import OBJECTIVES
from jaxorpd.grid.nlp.quantities import SymbolicFlow
from jaxorpd.grid.nlp.unknowns import Unknowns
from jaxorpd.problem.condition_results import WORST
from jaxorpd.problem.nlp import Expression, Nlp


def nlp_of(rows: RowEvaluator, conditions: Conditions, objectives: Collection[str]) -> Nlp:
    constraints, weights = rows.enforced, conditions.weights
    kinds = {name: OBJECTIVES[name.removesuffix(WORST)] for name in objectives}
    symbol = casadi.MX.sym("x", len(conditions.controls))
    # IPOPT damps all unknowns alike where it meets a saddle. In Mvar, shunts would crawl.
    units = np.array([max(each.upper - each.lower, 1.0) for each in conditions.controls])
    x = _expanded(rows.dispatch.siting, conditions, symbol * units)
    has_lindex = (weights > 0) & any(kind.uses_lindex for kind in kinds.values())
    has_lindex |= any(each.kind.uses_lindex for each in constraints)
    # Conditions with the same unknowns are the columns of one flow.
    keys = np.column_stack([conditions.variant, has_lindex])
    distinct, group = np.unique(keys, axis=0, return_inverse=True)
    members = [np.flatnonzero(group.ravel() == k) for k in range(len(distinct))]
    unknowns = [Unknowns(rows.model, *each) for each in distinct.tolist()]
    sizes = [len(each.least) * len(own) for each, own in zip(unknowns, members, strict=True)]
    states = casadi.MX.sym("states", sum(sizes))
    blocks = casadi.vertsplit(states, np.cumsum([0, *sizes]).tolist())
    flows = [
        SymbolicFlow(each, x[:, own.tolist()], casadi.reshape(block, -1, len(own)))
        for each, own, block in zip(unknowns, members, blocks, strict=True)
    ]

    def by_condition(of: Callable[[SymbolicFlow], Expression], which: np.ndarray) -> Expression:
        """A column for each of the conditions ``which``."""
        used = np.unique(group.ravel()[which])
        columns = casadi.horzcat(*(flows[k].wide(of(flows[k])) for k in used))
        order = np.concatenate([members[k] for k in used])
        return columns[:, np.argsort(order)[np.searchsorted(np.sort(order), which)].tolist()]

    def by_state(of: Callable[[Unknowns], np.ndarray]) -> np.ndarray:
        return np.hstack([np.tile(of(a), len(b)) for a, b in zip(unknowns, members, strict=True)])

    def terms(name: str) -> Expression:
        kind, counted = kinds[name], np.flatnonzero(weights)
        assert kind.terms is not None
        own = by_condition(kind.terms, counted)
        if kind.reduction == "sum" and own.size1() != 1:
            own = casadi.sum1(own)
        shares = casadi.repmat(casadi.DM(weights[counted]).T, own.size1(), 1)
        return casadi.vec(own if name.endswith(WORST) else own * shares)

    def limited(flow: SymbolicFlow) -> Expression:
        values = [casadi.MX(0, 1), *(each.values(flow) for each in constraints)]
        return casadi.vertcat(*map(flow.wide, values))

    never_exceeded = [each.never_exceeded(constraints) for each in unknowns]
    return Nlp(
        controls=symbol,
        units=units,
        states=states,
        least_states=by_state(lambda each: each.least),
        fixed_in_first_stage=by_state(lambda each: each.fixed_in_first_stage),
        discontinuous=by_state(lambda each: each.discontinuous),
        states_at=partial(_states_at, rows, conditions, unknowns, members),
        equations=casadi.veccat(*(each.equations for each in flows)),
        terms={name: terms(name) for name in objectives},
        limited=casadi.vec(by_condition(limited, np.arange(len(weights)))),
        never_exceeded=np.concatenate([never_exceeded[k] for k in group.ravel()]),
        elements=[
            (each.sides, where, name or None)
            for name in conditions.names
            for each in constraints
            for where in each.where
        ],
        either_or=casadi.veccat(*(each.either_or for each in flows)),
    )


def _states_at(
    rows: RowEvaluator,
    conditions: Conditions,
    unknowns: Sequence[Unknowns],
    members: Sequence[Int[np.ndarray, " _condition"]],
    x: Float[np.ndarray, "run control"],
) -> Float[np.ndarray, "run state"]:
    """The states of the solved power flow, or of the stored voltages where that diverges."""

    def solved(flow: SolvedTile) -> tuple[np.ndarray, np.ndarray]:
        voltage, start = np.asarray(flow.voltage), flow.network.nodes.start[:, None]
        drop = flow.drop / voltage if any(each.has_lindex for each in unknowns) else 0 * voltage
        return np.where(flow.converged, voltage, start), np.where(flow.converged, drop, 0)

    inputs = conditions.rows(x)
    known = [inputs, *rows.solver("numpy", "states", solved)(inputs)]
    known = [each.reshape(-1, len(x), each.shape[1]).swapaxes(0, 1) for each in known]
    return np.hstack(
        [
            each.states(*(array[:, own] for array in known)).reshape(len(x), -1)
            for each, own in zip(unknowns, members, strict=True)
        ]
    )


def _expanded(siting: SitingAndSwitching, conditions: Conditions, x: Expression) -> Expression:
    """As ``Model.expanded``, with a column for each condition."""
    if conditions.is_plain:
        return _with_siting(siting, x)
    count, controls = conditions.picks.shape
    own = casadi.vertcat(x, conditions.initial)[conditions.picks.ravel().tolist()]
    own = casadi.reshape(own, controls, count)
    sited = casadi.repmat(_with_siting(siting, own[:, 0])[controls:, :], 1, count)
    return casadi.vertcat(own, sited, casadi.DM(conditions.expanded(conditions.data.T)))


def _with_siting(siting: SitingAndSwitching, x: Expression) -> Expression:
    """As ``siting.expanded``, for choices that are fixed and switches that need no repair."""

    def chosen(control: int, count: int) -> Expression:
        return casadi.fabs(x[control] - np.arange(count)) < 0.5

    rows = [x]
    for fleet in siting.fleets:
        at = [chosen(unit.site, len(fleet.nodes)) for unit in fleet.units]
        rows += [sum(map(operator.mul, at, sizes)) for sizes in fleet.sizes(x)]
    if siting.switching:
        radial = siting.switching.radial
        rows.append(sum(chosen(-k - 1, len(radial.switches)) for k in range(radial.count)))
    return casadi.vertcat(*rows)
