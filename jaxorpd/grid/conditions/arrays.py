"""A study's conditions as arrays.

The kernels solve rows. A row is one candidate in one condition: the controls in force, and then a
few numbers that describe the condition. So no compiled code depends on how many there are.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxorpd.grid.network import SLACK, Network
from jaxorpd.problem.controls import Control
from jaxorpd_kernels.arrays import namespace
from jaxorpd_kernels.balanced.schedule import Sources

NO_BRANCH = -1


@dataclass(frozen=True)
class Conditions:
    names: tuple[str, ...]
    weights: Float[np.ndarray, " condition"]  # they add up to 1
    facts: tuple[dict[str, Any], ...]  # for people: the scales, and what is out
    powers: Float[np.ndarray, "condition power"]  # scales, and single elements' P or Q
    out: Int[np.ndarray, "condition outage"]  # places in `branches`, filled up with NO_BRANCH
    variant: Int[np.ndarray, " condition"]
    given: Float[np.ndarray, " power"]  # in the network as given
    sources: Sources  # their controls are columns of the powers
    scheduled: Sources  # the same for the generators' P, with their rows in place of nodes
    branches: Int[np.ndarray, " switch"]
    # Each set of limits and of generators in service. The first is the study's own.
    variants: tuple[Network, ...]
    controls: tuple[Control, ...]  # of a candidate, with those that have a value for each
    # Which of them sets each of the network's controls. Those beyond stand for its initial values.
    picks: Int[np.ndarray, "condition control"]
    initial: Float[np.ndarray, " control"]
    each: tuple[str, ...]  # the network's controls that have a value for each condition

    @cached_property
    def data(self) -> Float[np.ndarray, "condition column"]:
        """What a row says of its condition."""
        return np.column_stack([self.powers, self.out, self.variant]).astype(float)

    @property
    def sizes(self) -> Float[np.ndarray, " power"]:
        """The pu that a unit of each of the powers moves."""
        return np.bincount(self.sources.control, np.abs(self.sources.power), len(self.given))

    @property
    def heaviest(self) -> int:
        return int(self.weights.argmax())

    def with_nothing_out(self, powers: Float[np.ndarray, " power"]) -> Float[np.ndarray, " column"]:
        """As the ``data``, with the study's own limits."""
        return np.r_[powers, np.full(self.out.shape[1], NO_BRANCH), 0]

    def rows(self, x: Float[Any, "pop control"]) -> Float[Any, "condition*pop column"]:
        """By condition, so that those which take long to solve share their tiles."""
        xp, count = namespace(x), len(self.initial)
        shape = len(self.names), len(x), count + self.data.shape[1]
        settings = xp.concatenate([x, xp.broadcast_to(self.initial, (len(x), count))], axis=1)
        if (self.picks == self.picks[0]).all():
            controls = xp.broadcast_to(settings[:, self.picks[0]], (*shape[:2], count))
        else:
            controls = settings[:, self.picks].swapaxes(0, 1)
        data = xp.broadcast_to(self.data[:, None], (*shape[:2], self.data.shape[1]))
        return xp.concatenate([controls, data], axis=2).reshape(-1, shape[2])

    def expanded(self, data: Float[Any, "column pop"]) -> Float[Any, "row pop"]:
        """With whether each of the ``branches`` is out, in place of their places."""
        powers, places = len(self.given), np.arange(len(self.branches))[:, None]
        are_out = (data[powers:-1, None] == places).any(axis=0).astype(float)
        return namespace(data).concatenate([data[:powers], are_out, data[-1:]])

    def rescheduled(self) -> Float[np.ndarray, "condition gen"]:
        """The MW to add to each generator's, since the kernels know only each node's schedule."""
        column, generator, slope, given, _ = self.scheduled
        network = self.variants[0]
        at, more = network.generators.node, np.zeros((len(network.generators.ids), len(self.names)))
        np.add.at(more, generator, (slope.real * (self.powers[:, column] - given)).T)
        for slack in np.flatnonzero(network.nodes.kind == SLACK):  # its first unit balances
            more[np.argmax(at == slack)] -= more[at == slack].sum(axis=0)
        return more.T

    def only(
        self, kept: Int[np.ndarray, " kept"], weights: Float[np.ndarray, " kept"]
    ) -> "Conditions":
        return replace(
            self,
            names=tuple(self.names[k] for k in kept),
            weights=weights / weights.sum(),
            facts=tuple(self.facts[k] for k in kept),
            powers=self.powers[kept],
            out=self.out[kept],
            variant=self.variant[kept],
            picks=self.picks[kept],
        )
