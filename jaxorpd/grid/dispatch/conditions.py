"""A study's conditions as arrays.

The kernels solve rows. A row is one candidate in one condition: the controls in force, and then a
few numbers that describe the condition. So no compiled code depends on how many there are.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxorpd.grid.dispatch.inputs import Inputs
from jaxorpd.grid.network import SLACK, Network
from jaxorpd.problem.controls import Control
from jaxorpd_kernels.arrays import namespace
from jaxorpd_kernels.balanced.schedule import Sources

NO_BRANCH = -1


@dataclass(frozen=True)
class Conditions:
    """The loads, outages and limits of each condition, and which controls apply in it."""

    names: tuple[str, ...]
    weights: Float[np.ndarray, " condition"]  # they add up to 1
    facts: tuple[dict[str, Any], ...]  # what results show of each: its scales, and what is out
    powers: Float[np.ndarray, "condition power"]  # scales, and single elements' P or Q
    out: Int[np.ndarray, "condition outage"]  # places in `branches`, filled up with NO_BRANCH
    variant: Int[np.ndarray, " condition"]  # which of the `variants` it has
    given: Float[np.ndarray, " power"]  # the powers of the network as given
    sources: Sources  # what each column of the powers injects at which node
    scheduled: Sources  # the same for the generators' MW, with generators in place of nodes
    branches: Int[np.ndarray, " switch"]  # those that are out in some condition
    # A variant is a set of limits and of generators in service. The first is the study's own.
    variants: tuple[Network, ...]
    controls: tuple[Control, ...]  # of a candidate, in which some have a value for each condition
    # The place in a candidate of each of the dispatch's controls. Places beyond a candidate's end
    # stand for the `initial` values, which a source keeps while it is out.
    picks: Int[np.ndarray, "condition control"]
    initial: Float[np.ndarray, " control"]
    each: tuple[str, ...]  # the dispatch's controls that have a value for each condition

    @classmethod
    def as_given(cls, network: Network, controls: tuple[Control, ...]) -> "Conditions":
        """The one condition of a plain study. It has no name, and adds nothing to a row."""
        none = np.zeros(0, int)
        no_sources = Sources(none, none, none * 1j, none * 1.0, none > 0)
        return cls(
            names=("",),
            weights=np.ones(1),
            facts=({},),
            powers=np.zeros((1, 0)),
            out=none[None],
            variant=np.zeros(1, int),
            given=np.zeros(0),
            sources=no_sources,
            scheduled=no_sources,
            branches=none,
            variants=(network,),
            controls=controls,
            picks=np.arange(len(controls))[None],
            initial=np.array([each.initial for each in controls], float),
            each=(),
        )

    @property
    def is_plain(self) -> bool:
        return self.names == ("",) and self.facts == ({},)

    @cached_property
    def data(self) -> Float[np.ndarray, "condition column"]:
        """The numbers that describe each condition in its rows."""
        if self.is_plain:
            return self.powers
        return np.column_stack([self.powers, self.out, self.variant]).astype(float)

    @property
    def sizes(self) -> Float[np.ndarray, " power"]:
        """The pu of injection that a unit of each of the powers moves."""
        return np.bincount(self.sources.control, np.abs(self.sources.power), len(self.given))

    @property
    def heaviest(self) -> int:
        """The first condition of the largest weight."""
        return int(self.weights.argmax())

    def with_nothing_out(self, powers: Float[np.ndarray, " power"]) -> Float[np.ndarray, " column"]:
        """The ``data`` of a condition with these powers, no outage, and the study's own limits."""
        return powers if self.is_plain else np.r_[powers, np.full(self.out.shape[1], NO_BRANCH), 0]

    def rows(self, x: Float[Any, "pop control"]) -> Float[Any, "condition*pop column"]:
        """Each candidate in each condition. They go by condition, so that slow ones share tiles."""
        if self.is_plain:
            return x
        xp, count = namespace(x), len(self.initial)
        shape = len(self.names), len(x), count + self.data.shape[1]
        settings = xp.concatenate([x, xp.broadcast_to(self.initial, (len(x), count))], axis=1)
        if (self.picks == self.picks[0]).all():
            controls = xp.broadcast_to(settings[:, self.picks[0]], (*shape[:2], count))
        else:
            controls = settings[:, self.picks].swapaxes(0, 1)
        data = xp.broadcast_to(self.data[:, None], (*shape[:2], self.data.shape[1]))
        return xp.concatenate([controls, data], axis=2).reshape(-1, shape[2])

    def wire(self, inputs: Inputs) -> None:
        """Take the rows that ``expanded`` gives. The kernels look for the variant in the last."""
        powers = inputs.new_rows(len(self.given))
        inputs.injection(powers[self.sources.control], *self.sources[1:])
        inputs.branch_change(inputs.new_rows(len(self.branches)), self.branches)

        column, generator, mw, given, _ = self.scheduled
        inputs.generator_p(powers[column], generator, mw.real, given)
        # The P of a slack bus comes out of the flow, so its first unit gives what the others add.
        at, kind = self.variants[0].generators.node, self.variants[0].nodes.kind
        for k in np.flatnonzero(kind[at[generator]] == SLACK):
            first = np.argmax(at == at[generator[k]])
            inputs.generator_p(powers[column[k]], first, -mw[k].real, given[k])

    def expanded(self, data: Float[Any, "column pop"]) -> Float[Any, "row pop"]:
        """The powers, then 1 for each of the ``branches`` that is out, and then the variant."""
        powers, places = len(self.given), np.arange(len(self.branches))[:, None]
        are_out = (data[powers:-1, None] == places).any(axis=0).astype(float)
        return namespace(data).concatenate([data[:powers], are_out, data[-1:]])

    def only(
        self, kept: Int[np.ndarray, " kept"], weights: Float[np.ndarray, " kept"]
    ) -> "Conditions":
        """Some of the conditions, with other weights."""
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
