"""The powers that no control moves, and their limits. They are checked once, before any search."""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxorpd.grid.case import Case
from jaxorpd.grid.flow.constraints import power_tolerance
from jaxorpd.grid.network import PQ, SLACK, FixedOutput, Network
from jaxorpd.problem.point import Violation


def fixed_outputs(case: Case, has_q_limits: bool) -> list[FixedOutput]:
    """The outputs of generators and of other elements. The network has the study's limits."""
    others = (
        each if has_q_limits or each.what != "qg" else each._replace(lower=-np.inf, upper=np.inf)
        for each in case.outputs
    )
    return [*_of_generators(case.network), *others]


def _of_generators(network: Network) -> Iterator[FixedOutput]:
    """The P of each generator but a slack's, and the Q of each that holds no voltage."""
    generators, base = network.generators, network.base_mva
    bus_of_node = network.buses.first_by_node()
    p = base * np.column_stack([generators.power.real, generators.p_min, generators.p_max])
    q = base * np.column_stack([generators.power.imag, generators.q_min, generators.q_max])
    for row, node in enumerate(generators.node.tolist()):
        if node < 0 or (bus := bus_of_node.get(node)) is None:
            continue
        if network.nodes.kind[node] != SLACK:
            yield FixedOutput("pg", bus, node, *p[row].tolist())._replace(generator=row)
        if network.nodes.kind[node] == PQ:
            output = FixedOutput("qg", bus, node, *q[row].tolist())
            yield output._replace(is_source=True, active=float(p[row, 0]), generator=row)


def beyond_limits(outputs: Sequence[FixedOutput]) -> list[Violation]:
    bounds = np.reshape([(each.lower, each.upper) for each in outputs], (-1, 2))
    found = []
    for each, tolerance in zip(outputs, power_tolerance(*bounds.T).tolist(), strict=True):
        if not each.lower - tolerance <= each.value <= each.upper + tolerance:
            side, limit = ("min", each.lower) if each.value < each.lower else ("max", each.upper)
            value, limit = round(each.value, 10), round(limit, 10)
            found.append(Violation(f"{each.what}_{side}", each.where, value, limit))
    return found
