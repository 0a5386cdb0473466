"""What a dispatch can minimise."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from jaxtyping import Array, Float

from jaxorpd.grid.flow.model import Model, State
from jaxorpd.grid.kinds.limits import Constraint
from jaxorpd.problem.evaluation import Objective
from jaxorpd_kernels.arrays import namespace
from jaxorpd_kernels.balanced import indices
from jaxorpd_kernels.fusion import materialise

STANDARD = ("loss", "vd", "lindex")
_PENALTY = 100.0  # per squared pu of voltage or Q excess (Aljohani et al. 2019, equation 21)


def objectives_with(weights: Sequence[float]) -> dict[str, Objective]:
    return {
        "loss": Objective("MW", "sum of the branch losses"),
        "vd": Objective("pu", "sum of the load buses' voltage deviations", "abs"),
        "lindex": Objective("", "largest L-index of a load bus", "max"),
        "vd2": Objective("pu²", "sum of the squared voltage deviations"),
        "weighted": Objective(
            "",
            "weighted sum of loss, vd and lindex, with penalties",
            mix={name: weight for name, weight in zip(STANDARD, weights, strict=True) if weight},
        ),
    }


class Costs:
    """The objectives of one tile. Each is an attribute, computed only if it is read.

    A study's numbers enter as arrays, since a Python float would be compiled in.
    """

    def __init__(self, model: Model, constraints: list[Constraint], state: State) -> None:
        self._model, self._constraints, self._state = model, constraints, state

    def terms(self, name: str) -> Float[Array, "term pop"]:
        if name == "vd":
            return self._deviation
        return self.lindex_by_load if name == "lindex" else getattr(self, name)[None]

    @cached_property
    def loss(self) -> Float[Array, " pop"]:
        model, state = self._model, self._state
        draw = model.equations.admittance.shunt_draw(state.x, state.voltage)
        return indices.loss(model.power(state), draw) * np.array([model.network.base_mva])

    @cached_property
    def vd(self) -> Float[Array, " pop"]:
        return indices.voltage_deviation(self._deviation)

    @cached_property
    def vd2(self) -> Float[Array, " pop"]:
        return indices.sum_of_squares(self._deviation)

    @cached_property
    def lindex(self) -> Float[Array, " pop"]:
        return indices.lindex(self.lindex_by_load)

    @cached_property
    def weighted(self) -> Float[Array, " pop"]:
        total = namespace(self._state.x).zeros(self._state.converged.shape)
        for name, weight in zip(STANDARD, self._model.dispatch.weights, strict=True):
            if weight:
                total += np.array([weight]) * getattr(self, name)
        for each in self._constraints:
            if each.enforced and each.what in ("vm", "qg"):
                total += _PENALTY * indices.sum_of_squares(each.excess(self._state))
        return total

    @cached_property
    def lindex_by_load(self) -> Float[Array, "load pop"]:
        return self._model.lindex(self._state)

    @cached_property
    def _deviation(self) -> Float[Array, "load pop"]:
        model, state = self._model, self._state
        reference = np.array([[model.dispatch.vd_reference]])
        return materialise(
            lambda: model.where_loads(state, state.vm(model.load_nodes) - reference),
            namespace(state.x),
        )
