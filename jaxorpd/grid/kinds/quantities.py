"""The quantities of a solved power flow, in which objectives and limits are written.

A definition is written once, and is run on arrays to evaluate candidates, and on casadi's symbols
to build IPOPT's programme. So it may use only this class, arithmetic, and NumPy constants in the
shape of a column, as ``values[:, None]``.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from jaxtyping import Int

from jaxorpd.grid.dispatch.definition import Dispatch

# A row for each element asked for, and a column for each power flow.
Values = Any
Indices = Int[np.ndarray, " pick"]


class Quantities(ABC):
    """A solved power flow, in pu and radians. Each quantity is computed only if it is used.

    ``nodes`` and ``branches`` are places in the arrays of the network. ``ends`` are places in
    ``network.branches.end_nodes``, which lists both ends of each branch that is in service in the
    file. A switch or an outage may still open such a branch.
    """

    def __init__(self, dispatch: Dispatch, xp: Any) -> None:
        self.dispatch, self.network = dispatch, dispatch.network
        self.xp = xp  # numpy, jax.numpy or casadi; all have sqrt, fabs, fmin, fmax, exp and log
        self.base_mva = np.array([[self.network.base_mva]])  # a Python float would be compiled in
        # Every end, and for each the other end of its branch.
        self.ends = np.arange(2 * len(self.network.branches.live))
        self.other_ends = np.roll(self.ends, len(self.ends) // 2)

    @abstractmethod
    def total(self, values: Values) -> Values:
        """The sum of the rows, as one row."""

    @abstractmethod
    def controls(self, rows: Indices) -> Values:
        """The values of some of the dispatch's controls, each in its own unit."""

    @abstractmethod
    def vm(self, nodes: Indices) -> Values:
        """The magnitude of the voltage."""

    @abstractmethod
    def held_vm(self, nodes: Indices) -> Values:
        """A generator's voltage while it holds its set-point, and NaN once it is at a Q limit."""

    @abstractmethod
    def released_vm(self, nodes: Indices) -> Values:
        """A generator's voltage once it is at a Q limit. Until then it is within its limits."""

    @abstractmethod
    def pg(self, nodes: Indices) -> Values:
        """The P of all the generators at each slack node."""

    @abstractmethod
    def qg(self, nodes: Indices) -> Values:
        """The Q of all the generators at each PV or slack node."""

    @abstractmethod
    def is_closed(self, ends: Indices) -> Values:
        """1 at each end, or 0 where a switch or an outage has opened its branch."""

    @abstractmethod
    def ratio(self, ends: Indices) -> Values:
        """The voltage at each end over that behind its ideal transformer; 1 for a line."""

    @abstractmethod
    def branch_p(self, ends: Indices) -> Values:
        """The P that enters a branch at each end."""

    @abstractmethod
    def branch_q(self, ends: Indices) -> Values:
        """The Q that enters a branch at each end."""

    @abstractmethod
    def branch_load(self, ends: Indices) -> Values:
        """What a rating limits at each end: the apparent power, or in some branches, current."""

    @abstractmethod
    def angle(self, branches: Indices, when_open: np.ndarray) -> Values:
        """The from end's angle less the to end's. An open branch gives its ``when_open``."""

    @property
    @abstractmethod
    def loss(self) -> Values:
        """The active loss of all branches in MW, as one row."""

    @property
    @abstractmethod
    def series_q(self) -> Values:
        """The Q that the series reactance of each branch in service takes."""

    @property
    @abstractmethod
    def is_fed(self) -> Values:
        """In a radial network, 1 at each end through which its node is fed, and 0 at the others."""

    @property
    @abstractmethod
    def deviation(self) -> Values:
        """Each of the ``load_nodes``' voltage less ``vd_reference``, or 0 while it is a PV bus."""

    @property
    @abstractmethod
    def lindex(self) -> Values:
        """The L-index of each of the ``load_nodes``. A kind that reads it sets ``uses_lindex``."""
