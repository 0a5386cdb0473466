"""From a circuit and its configurations to the arrays of the three-phase kernel."""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Int
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from jaxorpd.feeder.circuit import GROUND, Circuit
from jaxorpd.feeder.model.assemble_controls import (
    capacitor_arrays,
    regulator_arrays,
)
from jaxorpd.feeder.model.assemble_loads import (
    branch_arrays,
    linearised,
    nonlinear,
    plain_admittances,
)
from jaxorpd.feeder.node_matrix import Block, between, summed
from jaxorpd.feeder.planning.configurations import Configuration
from jaxorpd.feeder.planning.plans import Planning
from jaxorpd_kernels.three_phase.devices import UpqcMode
from jaxorpd_kernels.three_phase.flow import Network
from jaxorpd_kernels.three_phase.lu import Matrix, factorise, solve_each


def assemble(planning: Planning) -> tuple[Network, Matrix]:
    """The network with a CPU's factors, and the matrix that they are of."""
    circuit, configurations = planning.circuit, planning.configurations
    size, upqc = len(circuit.nodes) + 1, planning.settings.upqc
    start = np.array([np.append(each.voltages, 0) for each in configurations])
    branches, base_volts = branch_arrays(circuit), np.append(circuit.base_volts, 1.0)
    matrices, mirrored, conductances, in_matrix = [], [], [], []
    for configuration, voltages in zip(configurations, start, strict=True):
        blocks = element_blocks(circuit, configuration)
        series, others = (summed(each, size) for each in blocks)
        loads = between(branches.nodes, np.abs(branches.law[0, 0]), size)
        joined = joined_to_a_source(abs(series + others) + abs(loads), circuit)
        live = sparse.diags_array(joined, dtype=float)
        # An island is singular. With a unit diagonal in its place, it stays at 0 V.
        passive = live @ (series + others) + sparse.eye_array(size) - live
        in_matrix.append(
            plain_admittances(branches, voltages)
            if planning.zone_graph
            else linearised(branches, passive, voltages, base_volts)
        )
        y, z = (live @ between(branches.nodes, part, size) for part in in_matrix[-1])
        matrices.append(passive + y)
        mirrored.append(z)
        conductances.append(pair_weights(blocks[0], series.real))
    (rows, columns), entries = on_one_pattern(matrices + mirrored)
    linear, conjugate = np.split(entries, 2)
    pairs = np.stack([linear + conjugate, 1j * (linear - conjugate)], axis=-1)
    matrix = Matrix(size, rows, columns, pairs)
    factors = factorise(matrix)
    loss_pairs, loss_weights = on_one_pattern(conductances, symmetric=False)
    acting, sites = not planning.frozen, planning.pv_sites + planning.capacitor_sites
    network = Network(
        factors=factors,
        unloaded=solve_each(factors, np.append(circuit.source_currents, 0)),
        start=start,
        base_volts=base_volts,
        loss_pairs=loss_pairs,
        loss_weights=loss_weights,
        branches=nonlinear(
            branches._replace(in_matrix=np.array(in_matrix)), bool(planning.conditions)
        ),
        regulators=regulator_arrays(circuit, configurations) if acting else None,
        capacitors=capacitor_arrays(circuit, configurations) if acting else None,
        upqc_mode=UpqcMode(upqc.mode != 2, upqc.mode != 1, upqc.reference),
        unearthed=any(site.pairs[0][1] != GROUND for site in sites),
    )
    return network, matrix


def element_blocks(
    circuit: Circuit, configuration: Configuration
) -> tuple[list[Block], list[Block]]:
    """The admittances in a configuration's base case: those that count as loss, and the rest."""
    admittances = {name: each.admittance for name, each in configuration.elements.items()}
    for regulator, tap in zip(circuit.regulators, configuration.base.taps, strict=True):
        tapped = circuit.tapped_admittance(regulator, tap)
        admittances[regulator.transformer] = tapped + np.diag(regulator.untapped)
    closed = configuration.base.closed(circuit)
    for control, is_closed in zip(circuit.capacitor_controls, closed, strict=True):
        admittances[control.capacitor.name] = control.capacitor.admittance * is_closed
    blocks: dict[bool, list[Block]] = {True: [], False: []}
    for name, element in configuration.elements.items():
        blocks[element.lossy].append((element.nodes.ravel(), admittances[name]))
    return blocks[True], blocks[False]


def joined_to_a_source(matrix: sparse.csr_array, circuit: Circuit) -> Bool[np.ndarray, " node"]:
    _, island = connected_components(matrix, directed=False)
    return np.isin(island, island[np.flatnonzero(circuit.source_currents)])


def pair_weights(blocks: Sequence[Block], conductance: sparse.csr_array) -> sparse.csr_array:
    """``V* G V`` as weights on squared differences, which stiff switches cannot swamp."""
    size = conductance.shape[0]
    # Element by element, as in the sum a jumper's round-off would pass for a leak to earth.
    leaks = np.zeros(size)
    for nodes, block in blocks:
        np.add.at(leaks, nodes, [math.fsum(row) for row in block.real[:, nodes != GROUND].tolist()])
    leaks[GROUND] = 0
    ends = (np.arange(size), np.full(size, size - 1))
    to_earth = sparse.csr_array((leaks, ends), shape=conductance.shape)
    return sparse.csr_array(to_earth - sparse.triu(conductance, 1))


def on_one_pattern(
    matrices: Sequence[sparse.csr_array], symmetric: bool = True
) -> tuple[Int[np.ndarray, "2 entry"], np.ndarray]:
    """Where any of the matrices has an entry, and each one's values there."""
    pattern = sum(map(abs, matrices), sparse.csr_array(matrices[0].shape))
    if symmetric:
        pattern = pattern + pattern.T + sparse.eye_array(pattern.shape[0])
    rows, columns = pattern.nonzero() if pattern.nnz else (np.zeros(1, int), np.zeros(1, int))
    return np.array([rows, columns], int), np.array([each[rows, columns] for each in matrices])
