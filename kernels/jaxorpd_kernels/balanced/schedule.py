"""The power that each node is to inject, which may depend on the controls and on its voltage."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Complex, Float, Int

from jaxorpd_kernels.arrays import Pairs, namespace, pairs_of
from jaxorpd_kernels.sparse.rows import row_sums, take


class Sources(NamedTuple):
    """Each adds ``power * (x - given)`` to its node, as a negative load."""

    control: Int[np.ndarray, " source"]
    node: Int[np.ndarray, " source"]
    power: Complex[np.ndarray, " source"]
    given: Float[np.ndarray, " source"]


@dataclass(frozen=True, eq=False)
class Schedule:
    """Nothing that a network lacks is computed: most schedules are one constant array."""

    generation: Complex[np.ndarray, " node"]
    load: Complex[np.ndarray, " node"]  # at 1 pu
    sources: Sources
    # Of the load's P and Q: the shares of constant current, and then those of constant impedance.
    shares: Float[np.ndarray, "2 2 node"] | None = None

    @property
    def as_given(self) -> Complex[np.ndarray, " node"]:
        return self.generation - self.load

    def added(self, x: Float[Array, "control pop"]) -> Pairs | None:
        """What the sources add at 1 pu."""
        control, node, power, given = self.sources
        part, pick = np.nonzero(pairs_of(power))
        if not len(pick):
            return None
        weight, pick = np.append(pairs_of(power)[part, pick], 0), np.append(pick, 0)

        def term(k: Int[np.ndarray, " row"]) -> Float[Array, "row pop"]:
            return weight[k, None] * (take(x, control[pick[k]]) - given[pick[k], None])

        size = len(self.load)
        rows = part * size + node[pick[:-1]]
        return row_sums(rows, 2 * size, term, namespace(x)).reshape(2, size, -1)

    def powers(self, added: Pairs | None, voltage: Pairs) -> Pairs:
        power = _with(added, self.as_given, voltage.dtype)
        if self.shares is None:
            return power
        current, impedance = self.shares.astype(voltage.dtype)[..., None]
        square = voltage[0] * voltage[0] + voltage[1] * voltage[1]
        growth = current * (namespace(voltage).sqrt(square) - 1) + impedance * (square - 1)
        return power + growth * _with(added, -self.load, voltage.dtype)

    def slopes(self, added: Pairs | None, size: Float[Array, "node pop"]) -> Pairs | None:
        """The derivative of the powers by the size of each node's voltage."""
        if self.shares is None:
            return None
        current, impedance = self.shares.astype(size.dtype)[..., None]
        return (current + 2 * impedance * size) * _with(added, -self.load, size.dtype)


def _with(added: Pairs | None, fixed: Complex[np.ndarray, " node"], dtype: Any) -> Pairs:
    constant = pairs_of(fixed[:, None]).astype(dtype)
    return constant if added is None else constant + added.astype(dtype)
