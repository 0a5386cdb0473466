"""The one builder of the power flow's inputs.

The kernels take a table with a column for each candidate. Its first rows are the controls, and
further rows hold what follows from them or from the condition, such as the power at each possible
site. Controls, new units, switches and conditions all say here what their rows do to the network.
"""

from collections import defaultdict
from typing import Any

import numpy as np
from jaxtyping import Complex, Int

from jaxorpd.grid.network import Network
from jaxorpd_kernels.balanced.admittance import Admittance, Shunts, Switches, Taps
from jaxorpd_kernels.balanced.schedule import Sources


class Inputs:
    """Collects what each row does. Below, x is a row's value, and powers are in pu.

    The arguments of ``injection`` and ``shunt`` are single numbers, or arrays of one length.
    """

    def __init__(self, network: Network, controls: int) -> None:
        self._network, self._rows = network, controls
        self._entries: dict[str, list[tuple[Any, ...]]] = defaultdict(list)
        # By node: the row of its voltage set-point, and of its generators' Q; -1 for none.
        self.set_points, self.generator_qs = np.full((2, len(network.nodes.kind)), -1)

    def new_rows(self, count: int) -> Int[np.ndarray, " count"]:
        """The numbers of the next rows. ``Model.expanded`` fills them in the same order."""
        self._rows += count
        return np.arange(self._rows - count, self._rows)

    def set_point(self, row: int, node: int) -> None:
        """The node holds its voltage at x."""
        self.set_points[node] = row

    def injection(self, row: Any, node: Any, power: Any, given: Any, steady: Any = False) -> None:
        """The node injects ``power * (x - given)`` more than in the network as given.

        Where the node's load follows its voltage, so does this power, unless it is ``steady``.
        """
        self._add("injection", row, node, power, given, steady)

    def shunt(self, row: Any, node: Any, admittance: Any, given: Any) -> None:
        """The node's admittance to ground grows by ``admittance * (x - given)``."""
        self._add("shunt", row, node, admittance, given)

    def tap(self, row: int, branch: int, end: int, offset: complex, slope: complex) -> None:
        """The branch sees the voltage at that end divided by ``offset + slope * x``."""
        self._add("tap", row, branch, end, offset, slope)

    def branch_change(
        self,
        rows: Int[np.ndarray, " switch"],
        branches: Int[np.ndarray, " switch"],
        when_open: Complex[np.ndarray, "switch 2 2"] | float = 0.0,
    ) -> None:
        """Each branch is open where its x is 1, and then has the admittances ``when_open``."""
        changes = when_open - self._network.branches.admittance[branches]
        self._entries["switch"] += zip(rows, branches, changes, strict=True)

    def generator_p(self, row: Any, generator: Any, mw: Any, given: Any) -> None:
        """Results show ``mw * (x - given)`` more P for the generator. The flow is not changed."""
        self._add("generator_p", row, generator, mw, given)

    def generator_q(self, row: int, node: int) -> None:
        """Results show x Mvar as the total Q of the node's generators. The flow is not changed."""
        self.generator_qs[node] = row

    @property
    def sources(self) -> Sources:
        return Sources(*self._columns("injection", int, int, complex, float, bool))

    @property
    def generator_ps(self) -> list[np.ndarray]:
        """The arguments of all calls of ``generator_p``, as four arrays."""
        return self._columns("generator_p", int, int, float, float)

    def admittance(self) -> Admittance:
        """The admittance matrix. The kernels number only the branches that are in service."""
        branches, live = self._network.branches, self._network.branches.live
        taps = Taps(*self._columns("tap", int, int, int, complex, complex))
        rows, switched, changes = self._columns("switch", int, int, complex)
        return Admittance.build(
            branches.nodes[live],
            branches.admittance[live],
            self._network.nodes.shunt,
            taps._replace(branch=np.searchsorted(live, taps.branch)),
            Shunts(*self._columns("shunt", int, int, complex, float)),
            Switches(rows, np.searchsorted(live, switched), changes.reshape(-1, 2, 2)),
        )

    def _add(self, what: str, *columns: Any) -> None:
        self._entries[what] += np.broadcast(*columns)

    def _columns(self, what: str, *dtypes: type) -> list[np.ndarray]:
        entries = self._entries[what]
        return [np.array([each[k] for each in entries], dtype) for k, dtype in enumerate(dtypes)]
