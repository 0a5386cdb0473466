"""The arrays from which each lane builds its own matrix, where switch states are not listed."""

from dataclasses import replace
from itertools import chain

import numpy as np
from jaxtyping import Int
from scipy import sparse

from jaxorpd.feeder.model.assemble import (
    element_blocks,
    joined_to_a_source,
    on_one_pattern,
    pair_weights,
)
from jaxorpd.feeder.model.assemble_loads import branch_arrays, plain_admittances
from jaxorpd.feeder.node_matrix import between, summed
from jaxorpd.feeder.planning.plans import Planning
from jaxorpd_kernels.three_phase.flow import Network
from jaxorpd_kernels.three_phase.switched import Switched, Terms

# To earth, in siemens and as a share of its own admittance, at a node that may be left floating.
_LEAK, _LEAK_SHARE = 1e-10, 1e-14


def assemble_switches(planning: Planning, network: Network) -> tuple[Network, Switched]:
    """The network as given without the loss in its switches, and what they add to it."""
    circuit, [given], size = planning.circuit, planning.configurations, len(network.base_volts)
    switches, branches = set(planning.switches), branch_arrays(circuit)
    rest = {name: each for name, each in given.elements.items() if name not in switches}
    lossy, others = element_blocks(circuit, replace(given, elements=rest))
    loads = between(
        branches.nodes, plain_admittances(branches, np.append(given.voltages, 0))[0], size
    )
    fixed = summed(lossy + others, size) + loads
    states = {k: circuit.switches[name] for k, name in enumerate(planning.switches)}
    opened = enumerate(map(circuit.when_open, planning.switches))
    states |= {~k: element for k, element in opened if element}
    blocks = {k: [(each.nodes.ravel(), each.admittance)] for k, each in states.items()}
    parts = {k: summed(each, size) for k, each in blocks.items()}

    anywhere = abs(fixed) + abs(summed((each for [each] in blocks.values()), size))
    as_given = abs(summed(chain(*element_blocks(circuit, given)), size)) + abs(loads)
    always, ever = (joined_to_a_source(each, circuit) for each in (as_given, anywhere))
    leaks = np.where(ever, ~always * (_LEAK + _LEAK_SHARE * anywhere.diagonal()), 1.0)
    (rows, columns), (values, _) = on_one_pattern([fixed + sparse.diags_array(leaks), anywhere])

    weights = {k: pair_weights(blocks[k], part.real) for k, part in parts.items()}
    some_weight = sum(map(abs, weights.values()))
    fixed_weights = pair_weights(lossy, summed(lossy, size).real)
    pairs, loss_weights = on_one_pattern([fixed_weights, some_weight], symmetric=False)
    admittances = _terms(parts, np.array([rows, columns]), size)
    sources = np.append(circuit.source_currents, 0)
    switched = Switched(rows, columns, values, admittances, _terms(weights, pairs, size), sources)
    return network._replace(loss_pairs=pairs, loss_weights=loss_weights[:1]), switched


def _terms(
    by_condition: dict[int, sparse.csr_array], pattern: Int[np.ndarray, "2 entry"], size: int
) -> Terms:
    keys, parts = pattern[0] * size + pattern[1], []
    order = np.argsort(keys)
    for condition, matrix in by_condition.items():
        rows, columns, values = sparse.find(matrix)
        places = order[np.searchsorted(keys, rows.astype(int) * size + columns, sorter=order)]
        parts.append((places, np.full(len(places), condition), values))
    return Terms(*map(np.concatenate, zip(*parts, strict=True)))
