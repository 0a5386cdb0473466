"""The scheduled injection at each node, which may depend on the controls and on its voltage."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxorpd_kernels.arrays import Controls, Pairs, namespace, pairs_of
from jaxorpd_kernels.sparse.rows import of_variant, row_sums, take


class Sources(NamedTuple):
    """Controlled sources. Each adds ``power * (x - given)`` to its node, as a negative load."""

    control: Int[np.ndarray, " source"]
    node: Int[np.ndarray, " source"]
    power: Complex[np.ndarray, " source"]
    given: Float[np.ndarray, " source"]
    steady: Bool[np.ndarray, " source"]  # constant power, even where the node's load is not


@dataclass(frozen=True, eq=False)
class Schedule:
    """Generation less ZIP load. Most are one constant array, and then nothing more is computed."""

    generation: Complex[np.ndarray, " node"]
    load: Complex[np.ndarray, " node"]  # at 1 pu
    sources: Sources
    # The shares of the load's P and Q that are constant current, and then constant impedance.
    shares: Float[np.ndarray, "2 2 node"] | None = None
    # With generator outages: the nodes whose Q is constant while their generators are in service.
    steady_q: Bool[np.ndarray, "node variant"] | None = None

    @property
    def as_given(self) -> Complex[np.ndarray, " node"]:
        return self.generation - self.load

    def added(self, x: Controls) -> Float[Array, "part node pop"] | None:
        """The P and Q that the sources add at 1 pu, or None if there are no sources.

        With ZIP loads, the P and Q of any steady sources come apart, as a third and fourth part.
        """
        control, node, power, given, steady = self.sources
        part, pick = np.nonzero(pairs_of(power))
        if not len(pick):
            return None
        weight, pick = np.append(pairs_of(power)[part, pick], 0), np.append(pick, 0)

        def term(k: Int[np.ndarray, " row"]) -> Float[Array, "row pop"]:
            return weight[k, None] * (take(x, control[pick[k]]) - given[pick[k], None])

        size, apart = len(self.load), self.shares is not None and steady.any()
        rows = (part + 2 * apart * steady[pick[:-1]]) * size + node[pick[:-1]]
        parts = 4 if apart else 2
        added = row_sums(rows, parts * size, term, namespace(x)).reshape(parts, size, -1)
        if not apart or self.steady_q is None:
            return added
        moved = of_variant(self.steady_q, x) * (added[1] - self.load.imag[:, None])
        return added + np.array([0, -1, 0, 1])[:, None, None] * moved

    def powers(self, added: Pairs | None, voltage: Pairs) -> Pairs:
        power = _plus_added(added, self.as_given, voltage.dtype)
        if self.shares is None:
            return power
        if added is not None and len(added) > 2:
            power += added[2:].astype(voltage.dtype)
        current, impedance = self.shares.astype(voltage.dtype)[..., None]
        square = voltage[0] * voltage[0] + voltage[1] * voltage[1]
        growth = current * (namespace(voltage).sqrt(square) - 1) + impedance * (square - 1)
        return power + growth * _plus_added(added, -self.load, voltage.dtype)

    def slopes(self, added: Pairs | None, size: Float[Array, "node pop"]) -> Pairs | None:
        """The derivative of the powers by each node's voltage magnitude, or None if it is zero."""
        if self.shares is None:
            return None
        current, impedance = self.shares.astype(size.dtype)[..., None]
        return (current + 2 * impedance * size) * _plus_added(added, -self.load, size.dtype)


def _plus_added(added: Pairs | None, fixed: Complex[np.ndarray, " node"], dtype: Any) -> Pairs:
    constant = pairs_of(fixed[:, None]).astype(dtype)
    return constant if added is None else constant + added[:2].astype(dtype)
