"""From a circuit and its configurations to the arrays of the three-phase kernel."""

from collections.abc import Iterable, Sequence

import jax
import numpy as np
from jaxtyping import Array, Complex, Int
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from jaxorpd.feeder.assemble_controls import capacitor_arrays, regulator_arrays, tapped_admittance
from jaxorpd.feeder.circuit import GROUND, Circuit
from jaxorpd.feeder.configurations import Configuration
from jaxorpd.feeder.planning import Planning
from jaxorpd_kernels.tape import complex_columns, factorise, substitute
from jaxorpd_kernels.tape_plan import Tape, plan_tape
from jaxorpd_kernels.three_phase import Network
from jaxorpd_kernels.three_phase_devices import Branches, UpqcMode

Block = tuple[Int[np.ndarray, " port"], Complex[np.ndarray, "port port"]]


def assemble(planning: Planning) -> Network:
    circuit, configurations = planning.circuit, planning.configurations
    size, upqc = len(circuit.nodes) + 1, planning.settings.upqc
    branches = _branch_arrays(circuit, np.append(configurations[planning.given].voltages, 0))
    stamp = np.array([[1, -1], [-1, 1]])
    loads = _summed(
        zip(branches.nodes.T, branches.linear[:, None, None] * stamp, strict=True), size
    )
    matrices, conductances = [], []
    for configuration in configurations:
        lossy, others = _element_blocks(circuit, configuration)
        series = _summed(lossy, size)
        matrices.append(_without_islands(series + _summed(others, size) + loads, circuit))
        conductances.append(_pair_weights(series.real))
    (rows, columns), entries = _on_one_pattern(matrices)
    tape = plan_tape(np.append(np.full(size - 1, 2), 0), rows, columns)
    factors, unloaded = _factorised(tape, entries, np.append(circuit.source_currents, 0))
    loss_pairs, loss_weights = _on_one_pattern(conductances, symmetric=False)
    acting = not planning.frozen
    return Network(
        tape=tape,
        factors=factors,
        unloaded=unloaded,
        start=np.array([np.append(each.voltages, 0) for each in configurations]),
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


def _without_islands(matrix: sparse.csr_array, circuit: Circuit) -> sparse.csr_array:
    """What no source reaches is singular. It gets a unit diagonal, and so stays at 0 V."""
    _, island = connected_components(abs(matrix), directed=False)
    live = np.isin(island, island[np.flatnonzero(circuit.source_currents)])
    return sparse.csr_array(
        sparse.diags_array(1.0 * live) @ matrix + sparse.diags_array(1.0 - live)
    )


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


def _factorised(
    tape: Tape, entries: Complex[np.ndarray, "configuration entry"], currents: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each configuration's factors, and its voltages from the sources alone."""

    def both(entries: Array, currents: Array) -> tuple[Array, Array]:
        factors = factorise(tape, complex_columns(tape, entries.T))
        return factors.T, substitute(tape, factors, currents.T).T

    factors, voltages = jax.jit(both)(entries, np.tile(currents, (len(entries), 1)))
    return np.asarray(factors), np.asarray(voltages)


def _branch_arrays(circuit: Circuit, voltages: Complex[np.ndarray, " node+1"]) -> Branches:
    """Every branch in siemens. Its linear part is its response to a small change of voltage."""

    def column(name: str, *shape: int) -> np.ndarray:
        values = np.array([getattr(branch, name) for branch in circuit.branches])
        return np.moveaxis(values.reshape(-1, *shape), 0, -1)

    nodes, volts = column("nodes", 2).astype(int) % len(voltages), column("volts")
    law, edges = column("law", 4, 3).conj() / volts**2, column("edges", 3)
    exponential, *exponents = column("exponential", 3)
    exponential, powers = exponential.conj() / volts**2, np.real(exponents)
    u = np.maximum(np.abs(voltages[nodes[0]] - voltages[nodes[1]]) / volts, 1e-6)
    region = (u > edges).sum(axis=0)
    a, b, _ = law[region, :, np.arange(len(u))].T
    slope = (powers[0] * exponential.real + 1j * powers[1] * exponential.imag) / 2
    linear = a + b / (2 * u) + slope * (region == 2)
    return Branches(nodes, volts, edges, law, exponential, powers - 2, column("cut_off"), linear)


def _nonlinear(branches: Branches) -> Branches | None:
    """Without the constant admittances, which the matrix holds entirely."""
    varies = (branches.law != branches.law[0]).any(axis=(0, 1)) | (branches.cut_off > 0)
    return Branches(*(each[..., varies] for each in branches)) if varies.any() else None
