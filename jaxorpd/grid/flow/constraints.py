"""The limits of one dispatch as arrays, and the violations of them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float, Int

from jaxorpd.grid.dispatch.definition import Dispatch
from jaxorpd.grid.kinds import limits
from jaxorpd.grid.kinds.quantities import Quantities, Values
from jaxorpd.grid.network import ElementId
from jaxorpd.problem.point import Violation

POWER_TOLERANCE = 1e-2  # MW, Mvar or MVA
_LARGEST_TOLERATED_SHARE = 0.01  # of a limit; in a low-voltage grid, 0.01 MVA is no small excess
_POWER_UNITS = ("MW", "Mvar", "MVA")
_SCALES = {"pu": 1.0, "": 1.0, "%": 100.0, "degrees": float(np.rad2deg(1))}  # from pu or radians


@dataclass(frozen=True)
class Constraint:
    """One kind of limit on the elements that have it, in pu, in all variants or in one."""

    kind: limits.LimitKind
    where: list[ElementId]
    at: Int[np.ndarray, " limit"]
    lower: Float[np.ndarray, " limit *variant"]
    upper: Float[np.ndarray, " limit *variant"]
    tolerance: Float[np.ndarray, " limit *variant"]
    scale: float  # from pu to the unit that people see
    enforced: bool  # or only reported

    @property
    def sides(self) -> tuple[str, str]:
        """What a violation is called below the limits, and above them."""
        name = self.kind.name
        return (f"{name}_min", f"{name}_max") if self.kind.has_sides else (name, name)

    def values(self, flow: Quantities) -> Values:
        return self.kind.values(flow, self.at)

    def in_variant(self, variant: int | Int[np.ndarray, " limit"]) -> "Constraint":
        """The limits of one variant, or of a variant for each element."""
        pick = np.arange(len(self.where)), variant
        lower, upper, tolerance = self.lower[pick], self.upper[pick], self.tolerance[pick]
        return replace(self, lower=lower, upper=upper, tolerance=tolerance)

    def violations(
        self, values: Float[np.ndarray, " limit"], conditions: Sequence[str]
    ) -> list[Violation]:
        """One violation for each element. A branch has a limit at each end, and the worse counts.

        ``conditions`` names the one that each value was found in, or is empty text.
        """
        excess = np.maximum(self.lower - values, values - self.upper)
        broken = np.flatnonzero(excess > self.tolerance)
        worst = {self.where[k]: k for k in broken[np.argsort(excess[broken])]}
        found = []
        for k in sorted(worst.values()):
            below, above = self.sides
            what, limit = (above, self.upper) if values[k] >= self.lower[k] else (below, self.lower)
            value, shown = float(values[k] * self.scale), round(float(limit[k] * self.scale), 10)
            found.append(Violation(what, self.where[k], value, shown, conditions[k] or None))
        return found


def constraints_of(dispatch: Dispatch) -> list[Constraint]:
    """Every limit of a dispatch. One that only some variants have is infinite in the others."""
    return [each for kind in limits.LIMITS for each in constraints_of_kind(kind, dispatch)]


def constraints_of_kind(kind: limits.LimitKind, dispatch: Dispatch) -> Iterator[Constraint]:
    """The enforced limits of one kind, and then the reported ones, as far as there are any."""
    bounds, base = kind.bounds(dispatch), dispatch.network.base_mva
    if bounds is None or not len(bounds.at):
        return
    shape = len(bounds.at), len(dispatch.every_condition.variants)
    # Transposed, an array by element alone broadcasts over the variants.
    lower, upper = (np.broadcast_to(np.transpose(b), shape[::-1]).T for b in bounds[2:4])
    if bounds.tolerance is not None:
        tolerance = np.full(shape, bounds.tolerance)
    elif kind.label.unit in _POWER_UNITS:
        tolerance = power_tolerance(lower * base, upper * base) / base
    else:
        raise TypeError(f"the limit {kind.name} is on no power, so its bounds need a tolerance")
    scale = base if kind.label.unit in _POWER_UNITS else _SCALES[kind.label.unit]
    is_limited = np.isfinite([lower, upper]).any(axis=(0, 2))
    is_enforced = np.asarray(bounds.enforced, bool)
    for enforced in (True, False):
        if len(rows := np.flatnonzero(is_limited & (is_enforced == enforced))):
            where, band = [bounds.where[k] for k in rows.tolist()], (lower[rows], upper[rows])
            yield Constraint(kind, where, bounds.at[rows], *band, tolerance[rows], scale, enforced)


def power_tolerance(
    lower: Float[np.ndarray, "*limit"], upper: Float[np.ndarray, "*limit"]
) -> Float[np.ndarray, "*limit"]:
    """How far a power may pass its limits, in MW, Mvar or MVA, as the limits are."""
    size = np.nan_to_num(np.abs([lower, upper]), posinf=0.0).max(axis=0)
    return np.fmin(POWER_TOLERANCE, np.where(size > 0, _LARGEST_TOLERATED_SHARE * size, np.inf))
