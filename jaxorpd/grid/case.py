"""What every reader gives: a network, the controls that it offers, and its file."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Complex, Int

from jaxorpd.grid.dispatch.definition import NetworkFile
from jaxorpd.grid.dispatch.device import Offer
from jaxorpd.grid.network import FixedOutput, Network
from jaxorpd.problem.radial import UnionFind
from jaxorpd.support.errors import InputError
from jaxorpd.support.text import MEGABYTE, listed

LARGEST_NETWORK_FILE = 64 * MEGABYTE
ALL_SWITCHES = ("all",)
MOST_BUSES = 100_000
SAME_VOLTAGE = 1e-9  # pu; set-points closer than this do not differ
RATING_MARGIN = 1.001  # for ratings that were rounded


class Injection(NamedTuple):
    """A load, generator or storage unit in service, whose power a condition can change."""

    name: str  # load.3 in pandapower; in MATPOWER the bus, or 2#1 for one of several generators
    kind: Literal["load", "gen", "storage"]
    node: int
    power: complex  # MW and Mvar that are drawn, or that a generator is scheduled for
    generator: int = -1  # its row among the network's, if it is there and not part of a node's load
    label: str = ""  # the name that the user gave it
    has_curve: bool = False  # its Q limits depend on its P


class SwitchOffer(NamedTuple):
    """A branch that a study may open. The case's network has it closed."""

    name: str
    branch: int
    is_open: bool  # in the user's file
    aliases: tuple[str, ...] = ()
    when_open: Complex[np.ndarray, "2 2"] = np.zeros((2, 2), complex)


class UnknownSwitch(ValueError):
    """An entry under `switches` that the network cannot switch."""


class Adjustments(NamedTuple):
    """What a study changes in the user's network. The written network has these changes too."""

    load_scale: float = 1.0
    clip_q: bool = False  # a generator's fixed Q is brought within its limits
    named_controls: frozenset[str] = frozenset()
    switches: tuple[str, ...] = ()  # as the study names them
    gen_scale: float = 1.0  # of scheduled P


@dataclass(frozen=True)
class Case:
    """A user's network before a study is laid over it. A voltage limit that it lacks is NaN."""

    name: str
    network: Network
    file: NetworkFile
    offers: Mapping[str, Offer]  # by control name, in the order of the default controls
    refusals: Mapping[str, str]  # why a name that fits an element is no control
    branch_names: tuple[str, ...]  # as a study file names them
    outputs: tuple[FixedOutput, ...] = ()  # of the elements that are not among the generators
    unused: tuple[str, ...] = ()  # what the file holds that has no bearing on a dispatch
    unchecked: tuple[str, ...] = ()  # its limits that may be broken without our knowing
    switches: tuple[SwitchOffer, ...] = ()
    has_ties: bool = False  # whether any line is open as given
    injections: Callable[[], Iterable[Injection]] = tuple  # listed only for a study that needs them
    # Gives `Nodes.load_shares` for other kinds of node, as when a generator is out.
    load_shares: Callable[[Int[np.ndarray, " node"]], np.ndarray | None] = lambda _: None


def check_size(buses: int, origin: str) -> None:
    if buses > MOST_BUSES:
        raise InputError(f"{origin}: {buses:,} buses are more than the limit of {MOST_BUSES:,}")


def islands(count: int, ends: Int[np.ndarray, "branch 2"]) -> Int[np.ndarray, " node"]:
    """Label each node with the first node of its island."""
    joined = UnionFind(count)
    for one, other in ends.tolist():
        joined.join(one, other)
    return np.array([joined.root(node) for node in range(count)])


def few_of(names: Iterable[object], most: int = 8) -> str:
    """The first few names, for a message."""
    return listed(map(str, names), most)
