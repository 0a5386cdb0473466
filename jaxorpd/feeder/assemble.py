"""From a circuit and its configurations to the arrays of the three-phase kernel."""

from collections.abc import Iterable, Sequence

import numpy as np
from jaxtyping import Bool, Complex, Int
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from jaxorpd.feeder.assemble_controls import capacitor_arrays, regulator_arrays, tapped_admittance
from jaxorpd.feeder.circuit import GROUND, Circuit
from jaxorpd.feeder.configurations import Configuration
from jaxorpd.feeder.planning import Planning
from jaxorpd_kernels.three_phase import Network
from jaxorpd_kernels.three_phase_devices import Branches, UpqcMode
from jaxorpd_kernels.three_phase_lu import factorise, solve_each

Block = tuple[Int[np.ndarray, " port"], Complex[np.ndarray, "port port"]]


def assemble(planning: Planning) -> Network:
    circuit, configurations = planning.circuit, planning.configurations
    size, upqc = len(circuit.nodes) + 1, planning.settings.upqc
    start = np.array([np.append(each.voltages, 0) for each in configurations])
    branches = _branch_arrays(circuit, start)
    matrices, mirrored, conductances = [], [], []
    for configuration, (y, z) in zip(configurations, branches.tangent, strict=True):
        lossy, others = _element_blocks(circuit, configuration)
        series = _summed(lossy, size)
        whole = series + _summed(others, size) + _between(branches.nodes, y, size)
        live = sparse.diags_array(_joined_to_a_source(whole, circuit), dtype=float)
        # An island is singular. With a unit diagonal in its place, it stays at 0 V.
        matrices.append(live @ whole + sparse.eye_array(size) - live)
        mirrored.append(live @ _between(branches.nodes, z, size))
        conductances.append(_pair_weights(series.real))
    (rows, columns), entries = _on_one_pattern(matrices + mirrored)
    linear, conjugate = np.split(entries, 2)
    pairs = np.stack([linear + conjugate, 1j * (linear - conjugate)], axis=-1)
    factors = factorise(size, rows, columns, pairs)
    loss_pairs, loss_weights = _on_one_pattern(conductances, symmetric=False)
    acting = not planning.frozen
    return Network(
        factors=factors,
        unloaded=solve_each(factors, np.append(circuit.source_currents, 0)),
        start=start,
        base_volts=np.append(circuit.base_volts, 1.0),
        loss_pairs=loss_pairs,
        loss_weights=loss_weights,
        branches=_nonlinear(branches),
        regulators=regulator_arrays(circuit, configurations) if acting else None,
        capacitors=capacitor_arrays(circuit, configurations) if acting else None,
        upqc_mode=UpqcMode(upqc.mode != 2, upqc.mode != 1, upqc.reference),
        pv_between_phases=any(site.delta for site in planning.pv_sites),
    )


def _element_blocks(
    circuit: Circuit, configuration: Configuration
) -> tuple[list[Block], list[Block]]:
    """The admittances in a configuration's base case: those that count as loss, and the rest."""
    admittances = {name: each.admittance for name, each in configuration.elements.items()}
    for regulator, tap in zip(circuit.regulators, configuration.base.taps, strict=True):
        tapped = tapped_admittance(circuit, regulator, tap)
        admittances[regulator.transformer] = tapped + np.diag(regulator.untapped)
    closed = configuration.base.closed(circuit)
    for control, is_closed in zip(circuit.capacitor_controls, closed, strict=True):
        admittances[control.capacitor.name] = control.capacitor.admittance * is_closed
    blocks: dict[bool, list[Block]] = {True: [], False: []}
    for name, element in configuration.elements.items():
        blocks[element.lossy].append((element.nodes.ravel(), admittances[name]))
    return blocks[True], blocks[False]


def _summed(blocks: Iterable[Block], size: int) -> sparse.csr_array:
    """A node matrix whose last row and column, the earth's, are empty."""
    parts = [(np.full(1, GROUND), np.full(1, GROUND), np.zeros(1, complex))]
    parts += [(n.repeat(len(n)), np.tile(n, len(n)), block.ravel()) for n, block in blocks]
    rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
    kept = (np.maximum(rows % size, columns % size) < size - 1) & (values != 0)
    return sparse.csr_array((values[kept], (rows[kept], columns[kept])), shape=(size, size))


def _between(
    nodes: Int[np.ndarray, "2 branch"], admittances: Complex[np.ndarray, " branch"], size: int
) -> sparse.csr_array:
    blocks = admittances[:, None, None] * np.array([[1, -1], [-1, 1]])
    return _summed(zip(nodes.T, blocks, strict=True), size)


def _joined_to_a_source(matrix: sparse.csr_array, circuit: Circuit) -> Bool[np.ndarray, " node"]:
    _, island = connected_components(abs(matrix), directed=False)
    return np.isin(island, island[np.flatnonzero(circuit.source_currents)])


def _pair_weights(conductance: sparse.csr_array) -> sparse.csr_array:
    """``V* G V`` as weights on squared differences, which stiff switches cannot swamp."""
    size = conductance.shape[0]
    ends = (np.arange(size), np.full(size, size - 1))
    to_earth = sparse.csr_array((conductance.sum(axis=1), ends), shape=conductance.shape)
    return sparse.csr_array(to_earth - sparse.triu(conductance, 1))


def _on_one_pattern(
    matrices: Sequence[sparse.csr_array], symmetric: bool = True
) -> tuple[Int[np.ndarray, "2 entry"], np.ndarray]:
    """Where any of the matrices has an entry, and each one's values there."""
    pattern = sum(map(abs, matrices), sparse.csr_array(matrices[0].shape))
    if symmetric:
        pattern = pattern + pattern.T + sparse.eye_array(pattern.shape[0])
    rows, columns = pattern.nonzero() if pattern.nnz else (np.zeros(1, int), np.zeros(1, int))
    return np.array([rows, columns], int), np.array([each[rows, columns] for each in matrices])


def _branch_arrays(
    circuit: Circuit, voltages: Complex[np.ndarray, "configuration node"]
) -> Branches:
    """Every branch in siemens, with its tangent at each configuration's base case."""

    def column(name: str, *shape: int) -> np.ndarray:
        values = np.array([getattr(branch, name) for branch in circuit.branches])
        return np.moveaxis(values.reshape(-1, *shape), 0, -1)

    nodes, volts = column("nodes", 2).astype(int) % voltages.shape[1], column("volts")
    law, edges = column("law", 4, 3).conj() / volts**2, column("edges", 3)
    exponential, *exponents = column("exponential", 3)
    exponential, powers = exponential.conj() / volts**2, np.real(exponents)
    across = voltages[:, nodes[0]] - voltages[:, nodes[1]]
    u, cut_off = np.maximum(np.abs(across) / volts, 1e-6), column("cut_off")
    region = (u > edges[:, None]).sum(axis=0)
    a, b, c = np.moveaxis(law[region, :, np.arange(len(volts))], -1, 0)
    # The admittance is a sum of terms k u^n, each of which adds k u^n n / 2 to y and to z.
    terms = [(a, 0), (b, -1), (c, -2), ((region == 2) * exponential.real, powers[0] - 2)]
    terms.append(((region == 2) * 1j * exponential.imag, powers[1] - 2))
    admittance = sum(k * u**n for k, n in terms)
    slope = sum(k * u**n * n / 2 for k, n in terms)
    tangent = np.stack([admittance + slope, slope * np.exp(2j * np.angle(across))], axis=1)
    tangent *= (u > cut_off)[:, None]
    return Branches(nodes, volts, edges, law, exponential, powers - 2, cut_off, tangent)


def _nonlinear(branches: Branches) -> Branches | None:
    """Without the constant admittances, which the matrix holds entirely."""
    varies = (branches.law != branches.law[0]).any(axis=(0, 1)) | (branches.cut_off > 0)
    return Branches(*(each[..., varies] for each in branches)) if varies.any() else None
