"""What a dispatch study is made of: a network, the controls on it, and which limits count."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jaxorpd.grid.dispatch.conditions import Conditions
from jaxorpd.grid.dispatch.device import Device, Edit
from jaxorpd.grid.dispatch.inputs import Inputs
from jaxorpd.grid.dispatch.siting import SitingAndSwitching
from jaxorpd.grid.network import PQ, ElementId, Network
from jaxorpd.problem.controls import Control
from jaxorpd.problem.point import Violation
from jaxorpd.problem.study import Table

# The keys under [limits] that every study has, with their defaults.
ENFORCED = {"slack_q": True, "slack_p": False, "branches": False}


class Suggestion(NamedTuple):
    """A control that the study could turn on."""

    what: str
    entry: str  # the line or the table of a study file that does it


class NetworkFile(Protocol):
    """The user's network in its own format. It can be pickled."""

    @property
    def labels(self) -> Mapping[str, Table]:
        """The columns that identify each of the "buses", "generators" and "branches"."""

    def coordinates(self) -> Mapping[ElementId, tuple[float, float]]:
        """The x and y of each bus that the file places."""

    def export(
        self, edits: Sequence[Edit], vm: list[float], va_deg: list[float], qg: list[float]
    ) -> dict[str, str]:
        """The edited network as text by file name, with the solved voltage of each bus stored.

        ``qg`` tells how the generators at a bus share the Q that an edit gives them.
        """


@dataclass(frozen=True)
class Dispatch:
    """A checked dispatch problem. Its network has every control at the initial value."""

    name: str
    network: Network  # with the study's limits
    devices: tuple[Device, ...]
    file: NetworkFile
    title: str = ""
    summary: tuple[str, ...] = ()
    objectives: tuple[str, ...] = ("loss",)
    vd_reference: float = 1.0  # pu
    weights: tuple[float, float, float] = (1.0, 0.0, 100.0)  # of loss, vd, lindex in `weighted`
    enforce_q_limits: bool = False  # by PV-to-PQ switching, instead of as constraints
    # The keys under [limits] that are not laid over the network, as far as they are not None.
    limits: Mapping[str, Any] = field(default_factory=ENFORCED.copy)
    # Violations by outputs that no control moves, which every point has.
    fixed_violations: tuple[Violation, ...] = ()
    fixed_unenforced: tuple[Violation, ...] = ()
    unchecked: tuple[str, ...] = ()  # limits in the network that no point is tested against
    start: tuple[float, ...] = ()  # where to search from, if the network as given diverges
    best_known: Mapping[str, float] = field(default_factory=dict)
    suggestions: tuple[Suggestion, ...] = ()
    siting: SitingAndSwitching = field(default_factory=SitingAndSwitching)
    conditions: Conditions | None = None

    @cached_property
    def controls(self) -> tuple[Control, ...]:
        """The controls in force in one condition: the devices', and then those of the siting."""
        return *(each.control for each in self.devices), *self.siting.controls

    @property
    def members(self) -> list[tuple[int, Device]]:
        """Every device that moves, joined taps too, with the place of its control."""
        return [(row, each) for row, device in enumerate(self.devices) for each in device.members]

    @cached_property
    def every_condition(self) -> Conditions:
        """Its conditions. A plain study has one, which is the network as given."""
        return self.conditions or Conditions.as_given(self.network, self.controls)

    @cached_property
    def inputs(self) -> Inputs:
        """What each row of an expanded candidate does to the network."""
        inputs = Inputs(self.network, len(self.controls))
        for row, device in self.members:
            device.wire(row, inputs)
        self.siting.wire(inputs, self.network.base_mva)
        self.every_condition.wire(inputs)
        return inputs

    def edits(self, x: Float[np.ndarray, " control"]) -> list[Edit]:
        """All that one setting of the ``controls`` changes in the user's network."""
        edits = [edit for row, each in self.members for edit in each.edits(float(x[row]))]
        return edits + self.siting.edits(x, self.controls, self.network)

    def by_variant(self, of: Callable[[Network], Any]) -> Shaped[np.ndarray, "... variant"]:
        """An array for each variant of the network, stacked along a last axis."""
        return np.stack([of(each) for each in self.every_condition.variants], axis=-1)

    @cached_property
    def node_kinds(self) -> Int[np.ndarray, "node variant"]:
        return self.by_variant(lambda each: each.nodes.kind)

    @cached_property
    def voltage_limits(self) -> Float[np.ndarray, "2 node variant"]:
        return self.by_variant(lambda each: [each.nodes.vm_min, each.nodes.vm_max])

    @cached_property
    def q_limits(self) -> Float[np.ndarray, "2 node variant"]:
        """The least and the most Q of all the generators at each node."""
        return self.by_variant(
            lambda each: [
                each.node_sums(each.generators.q_min),
                each.node_sums(each.generators.q_max),
            ]
        )

    @cached_property
    def has_free_set_point(self) -> Bool[np.ndarray, " node"]:
        """Which nodes have a voltage set-point that is a continuous control."""
        is_free = [each.lower < each.upper and not each.step for each in self.controls]
        return np.isin(self.inputs.set_points, np.flatnonzero(is_free))

    @cached_property
    def bus_of_node(self) -> dict[int, ElementId]:
        return self.network.buses.first_by_node()

    @cached_property
    def load_nodes(self) -> Int[np.ndarray, " load"]:
        """The user's buses that are PQ in some variant. A star point or an open end is no bus."""
        may_be_load = np.flatnonzero((self.node_kinds == PQ).any(axis=1))
        return np.array([node for node in may_be_load if node in self.bus_of_node], int)
