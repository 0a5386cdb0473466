"""The limits of a dispatch: on load voltage, generator Q, slack P, branch MVA and angle."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Array, Float, Int

from jaxorpd.grid.flow.model import Model, State
from jaxorpd.grid.network import PQ, PV, SLACK, ElementId
from jaxorpd.grid.plan import Fleet
from jaxorpd.problem.controls import CONTROL_TOLERANCE
from jaxorpd.problem.evaluation import Limits
from jaxorpd.problem.point import Violation
from jaxorpd_kernels.arrays import namespace
from jaxorpd_kernels.balanced.indices import smooth_magnitude
from jaxorpd_kernels.limits import STRICT_SHARE
from jaxorpd_kernels.sparse.rows import of_variant, take

VOLTAGE_TOLERANCE = 1e-4  # pu
POWER_TOLERANCE = 1e-2  # MW, Mvar or MVA
ANGLE_TOLERANCE = 1e-2  # degrees
_LARGEST_TOLERATED_SHARE = 0.01  # of a limit; in a low-voltage grid, 0.01 MVA is no small excess
_NONE = np.array([-np.inf, np.inf])[:, None, None]

Values = Float[Array, "limit pop"]


@dataclass(frozen=True)
class Constraint:
    """One kind of limit on several elements, in per unit, in one variant or in all."""

    what: str
    where: list[ElementId]
    at: Int[np.ndarray, " limit"]  # the nodes, the branches, or the rows of ``branch_loads``
    lower: Float[np.ndarray, " limit *variant"]
    upper: Float[np.ndarray, " limit *variant"]
    tolerance: Float[np.ndarray, " limit *variant"]
    scale: float  # from per unit to the unit that people see
    values: Callable[[State], Values]
    enforced: bool = True  # or only reported

    @property
    def sides(self) -> tuple[str, str]:
        """What a violation is called below the limits, and above them."""
        one_sided = self.what == "branch_mva"
        return (self.what, self.what) if one_sided else (f"{self.what}_min", f"{self.what}_max")

    def of(self, variant: int | Int[np.ndarray, " limit"]) -> "Constraint":
        pick = np.arange(len(self.where)), variant
        lower, upper, tolerance = self.lower[pick], self.upper[pick], self.tolerance[pick]
        return replace(self, lower=lower, upper=upper, tolerance=tolerance)

    def excess(self, state: State) -> Values:
        xp, values = namespace(state.x), self.values(state)
        lower, upper = (of_variant(bound, state.x) for bound in (self.lower, self.upper))
        return xp.maximum(xp.maximum(lower - values, values - upper), 0)

    def violations(
        self, values: Float[np.ndarray, " limit"], conditions: Sequence[str] = ()
    ) -> list[Violation]:
        """One per element: a branch has a limit at each end, and the worse one is given.

        ``conditions`` says in which one each of the values was found.
        """
        excess = np.maximum(self.lower - values, values - self.upper)
        broken = np.flatnonzero(excess > self.tolerance)
        worst = {self.where[k]: k for k in broken[np.argsort(excess[broken])]}
        found = []
        for k in sorted(worst.values()):
            above = int(values[k] >= self.lower[k])
            what, limit = self.sides[above], (self.lower, self.upper)[above][k]
            value, limit = float(values[k] * self.scale), round(float(limit * self.scale), 10)
            condition = conditions[k] if conditions else None
            found.append(Violation(what, self.where[k], value, limit, condition))
        return found


def power_tolerance(
    lower: Float[np.ndarray, " limit"], upper: Float[np.ndarray, " limit"]
) -> Float[np.ndarray, " limit"]:
    """In MW, Mvar or MVA, as the limits are."""
    size = np.nan_to_num(np.abs([lower, upper]), posinf=0.0).max(axis=0)
    return np.fmin(POWER_TOLERANCE, np.where(size > 0, _LARGEST_TOLERATED_SHARE * size, np.inf))


def constraint_tables(model: Model) -> list[Constraint]:
    """In all variants. A limit that only some have is infinite in the others."""
    return [each for each in _every_kind(model) if each.where]


def constraints_of(model: Model) -> list[Constraint]:
    """In the network as given."""
    return [each.of(0) for each in constraint_tables(model)]


def as_limits(constraints: list[Constraint], variants: int) -> Limits:
    """With a column for each variant."""
    none = np.zeros((0, variants))
    return Limits(
        tuple(f"{each.what}:{where}" for each in constraints for where in each.where),
        np.concatenate([none, *(each.lower for each in constraints)]),
        np.concatenate([none, *(each.upper for each in constraints)]),
        np.concatenate([none, *(each.tolerance for each in constraints)]),
    )


def branch_loads(model: Model, state: State) -> Float[Array, "2*branch pop"]:
    """What each live branch's rating bounds, at the from ends and then at the to ends."""
    xp, y = namespace(state.x), model.equations.admittance
    flags = model.by_variant(lambda each: each.branches.rated_by_current[model.live_branches])
    by_current = of_variant(np.tile(flags, (2, 1)), state.x)
    apparent = smooth_magnitude(xp.concatenate(y.branch_powers(state.x, state.voltage)))
    return apparent / xp.where(by_current, state.vm(y.branch_nodes.T.ravel()), 1.0)


def _every_kind(model: Model) -> Iterator[Constraint]:
    dispatch, network = model.dispatch, model.network
    kind, base = network.nodes.kind, network.base_mva
    voltage_band = model.by_variant(lambda each: np.array([each.nodes.vm_min, each.nodes.vm_max]))
    holds = model.kinds != PQ

    def at_nodes(
        what: str,
        nodes: Int[np.ndarray, " pick"],
        bounds: Float[np.ndarray, "2 node variant"],
        values: Callable[[State, Int[np.ndarray, " limit"]], Values],
        tolerance: float | None = None,
        enforced: bool = True,
    ) -> Constraint:
        nodes = nodes[np.isfinite(bounds).any(axis=(0, 2))[nodes]]
        lower, upper = bounds[:, nodes]
        return Constraint(
            what,
            where=[model.bus_of_node.get(node, f"node {node}") for node in nodes.tolist()],
            at=nodes,
            lower=lower,
            upper=upper,
            tolerance=power_tolerance(lower * base, upper * base) / base
            if tolerance is None
            else np.full(lower.shape, tolerance),
            scale=1.0 if what == "vm" else base,
            values=lambda state: values(state, nodes),
            enforced=enforced,
        )

    def switched_vm(state: State, nodes: Int[np.ndarray, " limit"]) -> Values:
        """A set-point that is still held has been checked as a control, by the study's limits."""
        xp, vm = namespace(state.x), state.vm(nodes)
        inside = xp.clip(vm, *voltage_band[:, nodes, :1])
        return inside if state.holds is None else xp.where(take(state.holds, nodes), inside, vm)

    def fixed_vm(state: State, nodes: Int[np.ndarray, " limit"]) -> Values:
        """A generator that has switched is checked by ``switched_vm``."""
        xp, vm = namespace(state.x), state.vm(nodes)
        return vm if state.holds is None else xp.where(take(state.holds, nodes), vm, np.nan)

    def q(state: State, nodes: Int[np.ndarray, " limit"]) -> Values:
        return take(state.surplus, nodes).imag

    def p(state: State, nodes: Int[np.ndarray, " limit"]) -> Values:
        scheduled = model.node_sums(network.generators.power.real)
        return take(state.surplus, nodes).real + scheduled[nodes, None]

    pv, slack = np.flatnonzero(kind == PV), np.flatnonzero(kind == SLACK)
    load_band, held_band = (np.where(side, voltage_band, _NONE) for side in (~holds, holds))
    yield at_nodes("vm", model.load_nodes, load_band, State.vm, VOLTAGE_TOLERANCE)
    is_narrower = np.sign(_NONE) * held_band < np.sign(_NONE) * voltage_band[..., :1]
    is_narrowed = is_narrower.any(axis=(0, 2))
    may_leave = np.flatnonzero(is_narrowed | (dispatch.enforce_q_limits & (kind == PV)))
    yield at_nodes("vm", may_leave, held_band, switched_vm, CONTROL_TOLERANCE)
    # No search can mend a set-point that is not a control.
    fixed = np.flatnonzero((kind != PQ) & (model.equations.set_point < 0))
    fixed_band = np.where(is_narrower, voltage_band[..., :1], held_band)
    yield at_nodes("vm", fixed, fixed_band, fixed_vm, VOLTAGE_TOLERANCE, enforced=False)
    q_band = np.where(holds, model.q_limits, _NONE)
    if dispatch.limit_slack_q:
        yield at_nodes("qg", np.flatnonzero(kind != PQ), q_band, q)
    else:
        yield at_nodes("qg", pv, q_band, q)
        yield at_nodes("qg", slack, q_band, q, enforced=False)
    p_band = model.by_variant(
        lambda each: np.array(
            [model.node_sums(p, each) for p in (each.generators.p_min, each.generators.p_max)]
        )
    )
    yield at_nodes("pg", slack, p_band, p, enforced=dispatch.limit_slack_p)
    yield from (_total(model, fleet) for fleet in model.plan.fleets if fleet.most_total < np.inf)
    yield _ratings(model)
    if network.branches.angle_limits is not None:
        yield _angles(model, network.branches.angle_limits)


def _total(model: Model, fleet: Fleet) -> Constraint:
    """Of the new generators' sizes."""
    base, sizes = np.array([model.network.base_mva]), np.array([unit.size for unit in fleet.units])
    lower, upper = (np.full((1, len(model.variants)), end) for end in (-np.inf, fleet.most_total))
    rounding = CONTROL_TOLERANCE * len(sizes) / STRICT_SHARE
    return Constraint(
        "dg",
        where=["total"],
        at=sizes,
        lower=lower,
        upper=upper / base,
        tolerance=np.full(lower.shape, rounding) / base,
        scale=model.network.base_mva,
        values=lambda state: take(state.x, sizes).sum(axis=0, keepdims=True) / base,
    )


def _ratings(model: Model) -> Constraint:
    network, base = model.network, model.network.base_mva
    rating = model.by_variant(lambda each: each.branches.rating[model.live_branches])
    branch, end = np.nonzero(np.isfinite(rating).any(axis=2))
    upper = rating[branch, end]
    lower = np.full(upper.shape, -np.inf)
    rows = end * len(rating) + branch
    return Constraint(
        "branch_mva",
        where=[network.branches.ids[k] for k in model.live_branches[branch]],
        at=rows,
        lower=lower,
        upper=upper,
        tolerance=power_tolerance(lower, upper * base) / base,
        scale=base,
        values=lambda state: take(branch_loads(model, state), rows),
        enforced=model.dispatch.limit_branches,
    )


def _angles(model: Model, limits: Float[np.ndarray, "branch 2"]) -> Constraint:
    branches = model.network.branches
    limited = np.flatnonzero(np.isfinite(limits).any(axis=1))
    start, end = branches.nodes[limited].T
    lower, upper = limits[limited].T[..., None].repeat(len(model.variants), axis=2)

    def across(state: State) -> Values:
        turn = take(state.voltage, start) * take(state.voltage, end).conj()
        angle, y = namespace(turn).angle(turn), model.equations.admittance
        if len(y.switches.branch):  # an open branch has no limit
            is_open = take(y.are_open(state.x), np.searchsorted(model.live_branches, limited)) > 0
            angle = namespace(turn).where(is_open, np.clip(0, *limits[limited].T)[:, None], angle)
        return angle

    return Constraint(
        "angle",
        where=[branches.ids[k] for k in limited],
        at=limited,
        lower=lower,
        upper=upper,
        tolerance=np.full(lower.shape, np.deg2rad(ANGLE_TOLERANCE)),
        scale=float(np.rad2deg(1)),
        values=across,
        enforced=model.dispatch.limit_branches,
    )
