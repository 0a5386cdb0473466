"""Loads and generators as the arrays of the three-phase kernel, and their part of its matrix.

With a load's tangent in the matrix, a flow near the base case converges almost as Newton's method
does. On a heavily loaded feeder that tangent overshoots once loads leave their constant-power band,
so there the matrix leans towards the chord: the load's plain admittance, as OpenDSS uses.
"""

import numpy as np
from jaxtyping import Complex
from scipy import sparse
from scipy.sparse.linalg import splu

from jaxorpd.feeder.circuit import Circuit, NodeVolts, Voltages
from jaxorpd.feeder.node_matrix import between
from jaxorpd_kernels.three_phase.devices import Branches

Linear = Complex[np.ndarray, "2 branch"]  # y and z of the current y U + z conj(U)

_TANGENT_SHARES = (1.0, 0.5)
_SAFE_GAIN = 0.5  # the largest share of an error that may be left after one iteration
_POWER_ITERATIONS = 8


def branch_arrays(circuit: Circuit) -> Branches:
    """Every load branch in siemens. ``in_matrix`` is left empty, for the caller to fill."""

    def column(name: str, *shape: int) -> np.ndarray:
        values = np.array([getattr(branch, name) for branch in circuit.branches])
        return np.moveaxis(values.reshape(-1, *shape), 0, -1)

    volts, (exponential, *exponents) = column("volts"), column("exponential", 3)
    return Branches(
        nodes=column("nodes", 2).astype(int) % (len(circuit.nodes) + 1),
        volts=volts,
        edges=column("edges", 3),
        law=column("law", 4, 3).conj() / volts**2,
        exponential=exponential.conj() / volts**2,
        exponents=np.real(exponents) - 2,
        cut_off=column("cut_off"),
        follows=column("follows", 2).astype(bool),
        in_matrix=np.zeros((0, 2, len(volts)), complex),
    )


def nonlinear(branches: Branches, scaled: bool) -> Branches | None:
    """Drop the constant admittances, which the matrix holds, unless conditions scale them."""
    varies = (branches.law != branches.law[0]).any(axis=(0, 1)) | (branches.cut_off > 0)
    varies |= scaled & branches.follows[0]
    return Branches._make(each[..., varies] for each in branches) if varies.any() else None


def linearised(
    branches: Branches, passive: sparse.csr_array, voltages: Voltages, base_volts: NodeVolts
) -> Linear:
    """The loads as near their tangent as converges even if they all turn into admittances."""
    (chord, tangent), size = _chord_and_tangent(branches, voltages), passive.shape[0]
    for share in _TANGENT_SHARES:
        held = chord + share * (tangent - chord)
        matrix, error = (_real_form(branches, each, size) for each in (held, chord - held))
        matrix = matrix + _as_real(passive, 0 * passive)
        if _gain(matrix, error, np.tile(base_volts, 2)) < _SAFE_GAIN:
            return held
    return chord


def plain_admittances(branches: Branches, voltages: Voltages) -> Linear:
    """The loads' chords, which also converge in switch states far from that of ``voltages``."""
    return _chord_and_tangent(branches, voltages)[0]


def _chord_and_tangent(branches: Branches, voltages: Voltages) -> tuple[Linear, Linear]:
    across = voltages[branches.nodes[0]] - voltages[branches.nodes[1]]
    u = np.maximum(np.abs(across) / branches.volts, 1e-6)
    region = (u > branches.edges).sum(axis=0)
    a, b, c = branches.law[region, :, np.arange(len(u))].T
    exponential, (m, n) = (region == 2) * branches.exponential, branches.exponents
    # The admittance is a sum of terms k u^p, each of which adds k u^p p / 2 to y and to z.
    terms = [(a, 0), (b, -1), (c, -2), (exponential.real, m), (1j * exponential.imag, n)]
    drawing = (u > branches.cut_off) | (region == 0)
    admittance = drawing * sum(k * u**p for k, p in terms)
    slope = drawing * sum(k * u**p * p / 2 for k, p in terms)
    chord = np.stack([admittance, np.zeros_like(admittance)])
    return chord, chord + np.stack([slope, slope * np.exp(2j * np.angle(across))])


def _real_form(branches: Branches, linear: Linear, size: int) -> sparse.csc_array:
    return _as_real(*(between(branches.nodes, part, size) for part in linear))


def _as_real(y: sparse.csr_array, z: sparse.csr_array) -> sparse.csc_array:
    """``y V + z conj(V)`` as a matrix on the real and then the imaginary parts."""
    return sparse.block_array([[(y + z).real, (z - y).imag], [(y + z).imag, (y - z).real]]).tocsc()


def _gain(matrix: sparse.csc_array, error: sparse.csc_array, scale: np.ndarray) -> float:
    """The spectral radius of ``matrix^-1 error``, roughly."""
    try:
        solve = splu(matrix).solve
    except RuntimeError:  # singular
        return np.inf
    x, sizes = scale * np.random.default_rng(0).normal(size=len(scale)), []
    for _ in range(_POWER_ITERATIONS):
        x = solve(error @ x)
        sizes.append(np.abs(x / scale).max())
    return np.sqrt(sizes[-1] / sizes[-3]) if sizes[-3] else 0.0
