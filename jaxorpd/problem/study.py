"""What grid and feeder studies offer beyond a problem: tables, a profile, the network back."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from jaxorpd.problem.base import Problem
from jaxorpd.problem.controls import Vector
from jaxorpd.problem.layout import Layout
from jaxorpd.problem.point import Point

Table = dict[str, list[Any]]  # columns of JSON-ready cells, with None for a missing value


@dataclass(eq=False, repr=False, kw_only=True)
class Study(Problem):
    """A problem on a power system. It can be pickled, and then needs none of its files."""

    title: str = ""
    summary: tuple[str, ...] = ()  # lines that tell a user which controls and limits apply

    @property
    @abstractmethod
    def fingerprint(self) -> str:
        """A hash of all that decides a result: the network's contents and every setting."""

    @abstractmethod
    def tables(self, x: Vector) -> dict[str, Table]:
        """The solved network by table name, under the user's own identifiers."""

    @abstractmethod
    def voltage_profile(self, x: Vector) -> Table:
        """The columns bus, vm, vm_min and vm_max in pu, and phase for a feeder."""

    @abstractmethod
    def layout(self) -> Layout:
        """What a map needs of the network. It solves nothing and places nothing."""

    @abstractmethod
    def export(self, x: Vector) -> dict[str, str]:
        """The network with ``x`` applied, as text by file name."""

    def cross_checked(self, points: Sequence[Point]) -> list[Point]:
        """The points to report, with another tool's figures in their details if there is one."""
        return list(points)
