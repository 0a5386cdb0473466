"""A problem as smooth rows: the terms of its objectives, and then its limited quantities."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float

from jaxorpd.problem.evaluation import Limits
from jaxorpd_kernels.limits import STRICT_SHARE

Values = Float[np.ndarray, "*run row"]


@dataclass(frozen=True)
class Part:
    """An objective that is no mix of others: the sum, absolute sum or largest of its rows."""

    reduction: str
    rows: slice

    def value(self, values: Values) -> Float[np.ndarray, "*run"]:
        terms = values[..., self.rows]
        if self.reduction == "max":
            return terms.max(axis=-1)
        return (np.abs(terms) if self.reduction == "abs" else terms).sum(axis=-1)

    def smoothed(
        self, values: Values, width: Float[np.ndarray, "*run 1"]
    ) -> tuple[Float[np.ndarray, "*run"], Float[np.ndarray, "*run term"]]:
        """The value with its kinks rounded over ``width``, and its derivative by each term."""
        terms = values[..., self.rows]
        if self.reduction == "abs":
            rounded = np.hypot(terms, width)
            return rounded.sum(axis=-1), terms / rounded
        if self.reduction == "max":
            top = terms.max(axis=-1, keepdims=True)
            shares = np.exp((terms - top) / width)
            total = shares.sum(axis=-1, keepdims=True)
            return (top + width * np.log(total))[..., 0], shares / total
        return terms.sum(axis=-1), np.ones_like(terms)


@dataclass(frozen=True)
class Rows:
    parts: tuple[Part, ...]
    mix: Float[np.ndarray, "objective part"]
    limits: Limits

    @property
    def limited(self) -> slice:
        return slice(self.parts[-1].rows.stop, None)

    @property
    def count(self) -> int:
        return self.limited.start + len(self.limits.names)

    def part_values(self, values: Values) -> Float[np.ndarray, "*run part"]:
        return np.stack([part.value(values) for part in self.parts], axis=-1)

    def objectives(self, values: Values) -> Float[np.ndarray, "*run objective"]:
        return self.part_values(values) @ self.mix.T

    def typical_terms(self, values: Values) -> Float[np.ndarray, "*run part"]:
        sizes = [np.abs(values[..., part.rows]).mean(axis=-1) for part in self.parts]
        return np.stack(sizes, axis=-1) + 1e-150

    def smoothed(
        self, values: Values, widths: Float[np.ndarray, "*run part"]
    ) -> tuple[Float[np.ndarray, "*run part"], Float[np.ndarray, "*run term"]]:
        each = [part.smoothed(values, widths[..., k, None]) for k, part in enumerate(self.parts)]
        parts, slopes = zip(*each, strict=True)
        return np.stack(parts, axis=-1), np.concatenate(slopes, axis=-1)

    def by_term(self, by_part: Float[np.ndarray, "*run part"]) -> Float[np.ndarray, "*run term"]:
        sizes = [part.rows.stop - part.rows.start for part in self.parts]
        return np.repeat(by_part, sizes, axis=-1)

    def multipliers(self, duals: Values, weights: Float[np.ndarray, "*run part"]) -> Values:
        """Each row's weight in the Lagrangian: a term's slope counts by its part's weight."""
        multipliers = duals.copy()
        multipliers[..., : self.limited.start] *= self.by_term(weights)
        return multipliers

    def excess(self, values: Values) -> Float[np.ndarray, "*run limit"]:
        limited = values[..., self.limited]
        return np.maximum(np.maximum(self.limits.lower - limited, limited - self.limits.upper), 0)

    def within(self, values: Values) -> Bool[np.ndarray, "*run"]:
        """Inside every limit, as ``strict_violation`` counts it. False for NaN."""
        inside = self.excess(values) <= STRICT_SHARE * self.limits.tolerance
        return inside.all(axis=-1) & np.isfinite(values).all(axis=-1)
