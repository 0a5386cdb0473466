"""Names written like controls that the study lacks: numbers that count, or elements left out."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from jaxorpd.problem.base import Problem

KINDS = {"vg": "generators", "tap": "transformers", "qc": "shunts"}
_HOW_TO_ADD = "under [controls] in a study file, which `jaxorpd init` writes"


def count_of(problem: Problem, kind: str) -> int:
    """A control with a value for each condition counts once."""
    return len({name.partition("@")[0] for name in problem.names if name.startswith(f"{kind}:")})


def in_order(problem: Problem, kind: str) -> list[str]:
    """The controls that VG1, VG2, ... stand for if they count. Empty if the order is in doubt."""
    dispatch = getattr(problem, "dispatch", None)
    if dispatch is None or not _has_bus_numbers(problem):
        return []
    ours = [each for each in dispatch.devices if each.control.name.startswith(f"{kind}:")]
    if kind == "vg":
        by_node = {each.node: each.control.name for each in ours}
        nodes = dict.fromkeys(dispatch.network.generators.node.tolist())
        return [by_node[node] for node in nodes if node in by_node]
    places = [each.branch if kind == "tap" else each.node for each in ours]
    return [each.control.name for each in ours] if places == sorted(places) else []


def explanation(problem: Problem, spelt: Sequence[str]) -> str:
    """Why the first of these names is no control, and the remedy. Empty if we cannot tell.

    The nearest name is no help here: it is another element of the network.
    """
    kind, _, place = spelt[0].partition(":")
    if kind not in KINDS or not _has_bus_numbers(problem):
        return ""
    network = problem.dispatch.network  # type: ignore[attr-defined]
    buses = dict(zip(map(str, network.buses.ids), network.buses.node.tolist(), strict=True))
    branches = _branch_names(network)
    entries = _entries(spelt, buses, branches, network)
    if kind == "tap":
        element = f"branch {place}" if "-" in place else f"row {place} of the branch table"
        lacking = f"The network has no {element} in service."
        fact = f"The tap of {element}"
    else:
        is_bus = buses.get(place, -1) >= 0
        lacking = f"Bus {place} has no generator." if is_bus else f"There is no bus {place}."
        fact = f"The voltage at bus {place}" if kind == "vg" else f"A shunt at bus {place}"
    if entries[0]:
        lines = " and ".join(dict.fromkeys(filter(None, entries)))
        text = f"{fact} is no control of {problem.name}. To add it, put {lines} {_HOW_TO_ADD}."
    else:
        text = lacking
    count = count_of(problem, kind)
    if not (place.isdigit() and 1 <= int(place) <= count):
        return text
    order = in_order(problem, kind)
    remedy = f"write {order[int(place) - 1]}, or list all {count}" if order else "name their buses"
    return f"{text} If the number counts the {KINDS[kind]}, {remedy}."


def _has_bus_numbers(problem: Problem) -> bool:
    """MATPOWER's controls do. Those of pandapower are named by table and index, as in gen.0."""
    dispatch = getattr(problem, "dispatch", None)
    return dispatch is not None and not any("." in each.name for each in dispatch.controls)


def _branch_names(network: Any) -> dict[str, str]:
    """The name of each branch in service, by its row, and by its ends in either order."""
    bus_of = dict(zip(network.buses.node.tolist(), network.buses.ids, strict=True))
    names: dict[str, str] = {}
    seen: Counter[tuple[int, int]] = Counter()
    for row, (start, end) in enumerate(network.branches.nodes.tolist(), 1):
        if start >= 0:
            seen[start, end] += 1
            nth = f"#{seen[start, end]}" if seen[start, end] > 1 else ""
            name = f"{bus_of[start]}-{bus_of[end]}{nth}"
            names[str(row)] = names[name] = name
            names.setdefault(f"{bus_of[end]}-{bus_of[start]}{nth}", name)
    return names


def _entries(
    spelt: Sequence[str], buses: dict[str, int], branches: dict[str, str], network: Any
) -> list[str]:
    """The line of a study file that adds each name, or "" where the network has no such thing."""
    entries = []
    seen: Counter[str] = Counter()
    for name in spelt:
        kind, _, place = name.partition(":")
        seen[name] += 1
        branch = branches.get(place if seen[name] == 1 else f"{place}#{seen[name]}")
        node = buses.get(place, -1)
        if kind == "tap" and branch:
            entries.append(f'"tap:{branch}" = {{}}')
        elif kind == "qc" and node >= 0:
            entries.append(f'"{name}" = {{ min = ..., max = ... }}')
        elif kind == "vg" and node >= 0 and node in network.generators.node:
            entries.append(f'"{name}" = {{}}')
        else:
            entries.append("")
    return entries
