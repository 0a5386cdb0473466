"""The bound that a dispatch study offers: a stored one if it has one, or else a proof."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

from jaxorpd.grid.dispatch.definition import Dispatch
from jaxorpd.grid.dispatch.fingerprint import fingerprint_of
from jaxorpd.grid.network import PV
from jaxorpd.problem.bound import LossBound, at_least, stored_bounds


class Prover:
    """A ``BoundProver``. A built-in study's bound is found by its contents, never by its name."""

    def __init__(self, dispatch: Dispatch) -> None:
        self._dispatch = dispatch

    def stored(self) -> LossBound | None:
        # Counting comes first, since a large network's fingerprint takes a while.
        buses = len(self._dispatch.network.buses.ids)
        alike = (
            e for e in stored_bounds().values() if e["buses"] == buses and e["key"] == self.key
        )
        return next((at_least(each["loss"], each["relaxation"]) for each in alike), None)

    def prove(
        self,
        stopped: Callable[[], bool],
        progress: Callable[[int, int], object] | None,
        quick: bool,
    ) -> LossBound:
        from jaxorpd.grid.bound import prove  # it imports the conic solver

        return prove.prove_bound(self._dispatch, stopped, progress, prove.affordable_work(quick))

    @cached_property
    def key(self) -> str:
        """A fingerprint without the settings that leave the relaxation as it is."""
        dispatch = self._dispatch
        # A switched generator stays within its control's range, so only the others gain freedom.
        may_gain = bool((dispatch.inputs.set_points[dispatch.network.nodes.kind == PV] < 0).any())
        plain = replace(
            dispatch,
            objectives=(),
            vd_reference=1.0,
            weights=(1.0, 0.0, 0.0),
            enforce_q_limits=dispatch.enforce_q_limits and may_gain,
        )
        return fingerprint_of(plain)
