"""Assembles a circuit's admittance matrices and losses for the three-phase kernel."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain

import numpy as np
from jaxtyping import Bool, Int
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from jaxorpd.feeder.circuit import GROUND, Circuit, Configuration
from jaxorpd.feeder.model.controls import capacitor_arrays, regulator_arrays
from jaxorpd.feeder.model.loads import branch_arrays, linearised, nonlinear, plain_admittances
from jaxorpd.feeder.node_matrix import Block, between, summed
from jaxorpd.feeder.planning.plans import Planning
from jaxorpd_kernels.three_phase.devices import UpqcMode
from jaxorpd_kernels.three_phase.flow import Network
from jaxorpd_kernels.three_phase.lu import Matrix, factorise, solve_each
from jaxorpd_kernels.three_phase.switched import Switched, Terms

Pattern = Int[np.ndarray, "2 entry"]  # the rows and columns of a sparse matrix
# A node that may be left floating is earthed by this many siemens, plus a share of its admittance.
_LEAK, _LEAK_SHARE = 1e-10, 1e-14


def assemble(planning: Planning) -> tuple[Network, Matrix]:
    """The network with the LU factors for a CPU, and the matrix that was factorised."""
    circuit, configurations = planning.circuit, planning.configurations
    size, upqc = len(circuit.nodes) + 1, planning.settings.upqc
    start = np.array([np.append(each.voltages, 0) for each in configurations])
    branches, base_volts = branch_arrays(circuit), np.append(circuit.base_volts, 1.0)
    matrices, conjugates, conductances, in_matrix = [], [], [], []
    for configuration, voltages in zip(configurations, start, strict=True):
        blocks = _element_blocks(circuit, configuration)
        series, others = (summed(each, size) for each in blocks)
        loads = between(branches.nodes, np.abs(branches.law[0, 0]), size)
        joined = _joined_to_a_source(abs(series + others) + abs(loads), circuit)
        live = sparse.diags_array(joined, dtype=float)
        # An island is singular. With a unit diagonal in its place, it stays at 0 V.
        passive = live @ (series + others) + sparse.eye_array(size) - live
        if planning.zone_graph:
            in_matrix.append(plain_admittances(branches, voltages))
        else:
            in_matrix.append(linearised(branches, passive, voltages, base_volts))
        y, z = (live @ between(branches.nodes, part, size) for part in in_matrix[-1])
        matrices.append(passive + y)
        conjugates.append(z)
        conductances.append(_loss_weights(blocks[0], series.real))
    (rows, columns), entries = _on_one_pattern(matrices + conjugates)
    linear, conjugate = np.split(entries, 2)
    pairs = np.stack([linear + conjugate, 1j * (linear - conjugate)], axis=-1)
    matrix = Matrix(size, rows, columns, pairs)
    factors = factorise(matrix)
    loss_pairs, loss_weights = _on_one_pattern(conductances, symmetric=False)
    sites, scaled = planning.pv_sites + planning.capacitor_sites, planning.conditions is not None
    network = Network(
        factors=factors,
        unloaded=solve_each(factors, np.append(circuit.source_currents, 0)),
        start=start,
        base_volts=base_volts,
        loss_pairs=loss_pairs,
        loss_weights=loss_weights,
        branches=nonlinear(branches._replace(in_matrix=np.array(in_matrix)), scaled),
        regulators=regulator_arrays(planning),
        capacitors=capacitor_arrays(planning),
        upqc_mode=UpqcMode(upqc.mode != 2, upqc.mode != 1, upqc.reference),
        unearthed=any(site.pairs[0][1] != GROUND for site in sites),
    )
    return network, matrix


def assemble_switches(planning: Planning, network: Network) -> tuple[Network, Switched]:
    """For states that are not listed: the network without switches, and what each one adds."""
    circuit, [given], size = planning.circuit, planning.configurations, len(network.base_volts)
    switches, branches = set(planning.switches), branch_arrays(circuit)
    rest = {name: each for name, each in given.elements.items() if name not in switches}
    series, others = _element_blocks(circuit, replace(given, elements=rest))
    load_admittances = plain_admittances(branches, np.append(given.voltages, 0))[0]
    loads = between(branches.nodes, load_admittances, size)
    fixed = summed(series + others, size) + loads
    # The key k stands for switch k when it is closed, and ~k for what is left when it is open.
    states = {k: circuit.switches[name] for k, name in enumerate(planning.switches)}
    opened = enumerate(map(circuit.when_open, planning.switches))
    states |= {~k: element for k, element in opened if element}
    blocks = {k: [(each.nodes.ravel(), each.admittance)] for k, each in states.items()}
    parts = {k: summed(each, size) for k, each in blocks.items()}

    anywhere = abs(fixed) + abs(summed((each for [each] in blocks.values()), size))
    as_given = abs(summed(chain(*_element_blocks(circuit, given)), size)) + abs(loads)
    always, ever = (_joined_to_a_source(each, circuit) for each in (as_given, anywhere))
    leaks = np.where(ever, ~always * (_LEAK + _LEAK_SHARE * anywhere.diagonal()), 1.0)
    (rows, columns), (values, _) = _on_one_pattern([fixed + sparse.diags_array(leaks), anywhere])

    weights = {k: _loss_weights(blocks[k], part.real) for k, part in parts.items()}
    some_weight = sum(map(abs, weights.values()))
    fixed_weights = _loss_weights(series, summed(series, size).real)
    pairs, loss_weights = _on_one_pattern([fixed_weights, some_weight], symmetric=False)
    admittances = _terms(parts, np.array([rows, columns]), size)
    sources = np.append(circuit.source_currents, 0)
    switched = Switched(rows, columns, values, admittances, _terms(weights, pairs, size), sources)
    return network._replace(loss_pairs=pairs, loss_weights=loss_weights[:1]), switched


def _terms(by_state: dict[int, sparse.csr_array], pattern: Pattern, size: int) -> Terms:
    keys, parts = pattern[0] * size + pattern[1], []
    order = np.argsort(keys)
    for state, matrix in by_state.items():
        rows, columns, values = sparse.find(matrix)
        places = order[np.searchsorted(keys, rows.astype(int) * size + columns, sorter=order)]
        parts.append((places, np.full(len(places), state), values))
    return Terms(*map(np.concatenate, zip(*parts, strict=True)))


def _element_blocks(circuit: Circuit, state: Configuration) -> tuple[list[Block], list[Block]]:
    """The admittances in a configuration's base case: those that count as loss, and the rest."""
    admittances = {name: each.admittance for name, each in state.elements.items()}
    for regulator, tap in zip(circuit.regulators, state.base.taps, strict=True):
        tapped = circuit.tapped_admittance(regulator, tap)
        admittances[regulator.transformer] = tapped + np.diag(regulator.untapped)
    closed = state.base.closed(circuit)
    for control, is_closed in zip(circuit.capacitor_controls, closed, strict=True):
        admittances[control.capacitor.name] = control.capacitor.admittance * is_closed
    blocks: dict[bool, list[Block]] = {True: [], False: []}
    for name, element in state.elements.items():
        blocks[element.is_series].append((element.nodes.ravel(), admittances[name]))
    return blocks[True], blocks[False]


def _joined_to_a_source(matrix: sparse.csr_array, circuit: Circuit) -> Bool[np.ndarray, " node"]:
    _, island = connected_components(matrix, directed=False)
    return np.isin(island, island[np.flatnonzero(circuit.source_currents)])


def _loss_weights(blocks: Sequence[Block], conductance: sparse.csr_array) -> sparse.csr_array:
    """The loss ``V* G V`` as weights on squared voltage differences, which limits round-off."""
    size = conductance.shape[0]
    # Sum each element exactly, or a jumper's round-off would look like a conductance to earth.
    leaks = np.zeros(size)
    for nodes, block in blocks:
        np.add.at(leaks, nodes, [math.fsum(row) for row in block.real[:, nodes != GROUND].tolist()])
    leaks[GROUND] = 0
    ends = (np.arange(size), np.full(size, size - 1))
    to_earth = sparse.csr_array((leaks, ends), shape=conductance.shape)
    return sparse.csr_array(to_earth - sparse.triu(conductance, 1))


def _on_one_pattern(
    matrices: Sequence[sparse.csr_array], symmetric: bool = True
) -> tuple[Pattern, np.ndarray]:
    """Where any of the matrices has an entry, and each one's values there."""
    pattern = sum(map(abs, matrices), sparse.csr_array(matrices[0].shape))
    if symmetric:
        pattern = pattern + pattern.T + sparse.eye_array(pattern.shape[0])
    rows, columns = pattern.nonzero() if pattern.nnz else (np.zeros(1, int), np.zeros(1, int))
    return np.array([rows, columns], int), np.array([each[rows, columns] for each in matrices])
