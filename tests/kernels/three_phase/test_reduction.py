"""An accelerator's staged solve against a dense one, on made-up networks."""

import jax
import numpy as np
import pytest

from jaxorpd_kernels.three_phase.lu import Matrix
from jaxorpd_kernels.three_phase.reduction import reduce_in_stages

SHAPES = {
    "chain": lambda count, rng: [(k - 1, k) for k in range(1, count)],
    "tree": lambda count, rng: [(rng.integers(max(0, k - 9), k), k) for k in range(1, count)],
    "hub": lambda count, rng: [(0 if k % 10 == 1 else k - 1, k) for k in range(1, count)],
    "mesh": lambda count, rng: [(k - d, k) for k in range(count) for d in (1, 7) if k >= d],
    "islands": lambda count, rng: [(k - 1, k) for k in range(1, count, 2)],
}


def network(shape, count, configurations=1):
    """Buses of one to three nodes, numbered at random, with a dominant diagonal."""
    rng = np.random.default_rng(0)
    bus_of = rng.permutation(np.repeat(np.arange(count), rng.integers(1, 4, count)))
    nodes = [np.flatnonzero(bus_of == bus) for bus in range(count)]
    links = [*SHAPES[shape](count, rng), *zip(range(count), range(count), strict=True)]
    pairs = {(i, j) for a, b in links for i in nodes[a] for j in nodes[b]}
    rows, columns = np.array(sorted(pairs | {(j, i) for i, j in pairs})).T
    entries = rng.uniform(-1, 1, (configurations, len(rows), 4)).view(complex)
    entries[:, rows == columns] += 3 * np.bincount(rows)[:, None] * [1, 1j]
    return Matrix(len(bus_of), rows, columns, entries), bus_of


def dense_solution(matrix, configuration, right_side):
    real = np.zeros((matrix.size, 2, matrix.size, 2))
    pairs = matrix.entries[configuration]
    real[matrix.rows, :, matrix.columns] = np.stack([pairs.real, pairs.imag], axis=1)
    return np.linalg.solve(real.reshape(2 * matrix.size, -1), right_side.view(float)).view(complex)


@pytest.mark.parametrize("shape", SHAPES)
def test_each_lane_is_solved_in_its_own_configuration(shape):
    matrix, bus_of = network(shape, 60, configurations=3)
    stages, lanes = reduce_in_stages(matrix, bus_of), np.array([2, 0, 1, 2], np.int32)
    given = np.random.default_rng(1).normal(size=(len(lanes), 2 * matrix.size)).view(complex)
    solved = jax.jit(lambda lanes, given: stages.configured(lanes).solve(given))(lanes, given.T)
    expected = [dense_solution(matrix, *each) for each in zip(lanes, given, strict=True)]
    np.testing.assert_allclose(solved.T, expected, rtol=0, atol=1e-13)


@pytest.mark.parametrize("shape", ["chain", "tree", "hub"])
def test_a_radial_network_takes_few_stages_and_little_padding(shape):
    matrix, bus_of = network(shape, 1000)
    stages = reduce_in_stages(matrix, bus_of).stages
    terms = sum(each.columns.size for stage in stages for each in (*stage.down, *stage[1:]))
    assert len(stages) <= np.log2(1000) - 3
    assert terms < 20 * matrix.size
