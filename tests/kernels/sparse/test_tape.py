import jax
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from jaxorpd_kernels import placement
from jaxorpd_kernels.arrays import joined, pairs_of
from jaxorpd_kernels.sparse.rows import row_sums, take
from jaxorpd_kernels.sparse.symbolic import build_tape
from jaxorpd_kernels.sparse.tape import factorise, substitute

POPULATION = 3


@pytest.fixture(params=[None, 2**30], ids=["cpu", "gpu"])
def device(request, monkeypatch):
    monkeypatch.setattr(placement, "accelerator_memory", lambda: request.param)


def slots_of(blocks, slots):
    return blocks[slots.entry, slots.equation, slots.unknown] * (slots.entry >= 0)[:, None]


def random_pattern(rng, count, density):
    links = sp.random(count, count, density, random_state=rng)
    pattern = (links + links.T + sp.eye(count)).tocoo()
    return pattern.row, pattern.col


def complex_normal(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize(
    ("count", "density", "device"),
    [(1, 0, None), (7, 1, None), (150, 0.02, None), (1, 0, 2**30), (40, 0.03, 2**30)],
    indirect=["device"],
)
def test_blocks_of_mixed_size_solve_as_in_scipy(count, density, transposed, device):
    rng = np.random.default_rng(count)
    rows, columns = random_pattern(rng, count, density)
    unknowns = rng.choice([0, 1, 2], count, p=[0.1, 0.3, 0.6])
    unknowns[-1] = 2
    blocks = rng.normal(size=(len(rows), 2, 2, POPULATION))
    # A 2 x 2 pivot gets its weight off the diagonal, where scalar pivots would not find it.
    weight = np.where(unknowns[:, None, None] == 2, [[0, 20], [20, 0]], [[20, 0], [0, 0]])
    blocks[rows == columns] += weight[rows[rows == columns], ..., None]
    right = complex_normal(rng, count, POPULATION)

    tape = build_tape(unknowns, rows, columns)
    given = slots_of(blocks, tape.transposed if transposed else tape.matrix)

    def solve(matrix, right_side):
        return joined(substitute(tape, factorise(tape, matrix), pairs_of(right_side)))

    solved = solve(given, right)
    if not transposed:  # which differs only in the numbers given
        np.testing.assert_allclose(jax.jit(solve)(given, right), solved, atol=1e-12)

    present = (unknowns[:, None] > np.arange(2)).ravel()
    for k in range(POPULATION):
        dense = np.zeros((count, 2, count, 2))
        dense[rows, :, columns, :] = blocks[..., k]
        matrix = sp.csc_matrix(dense.reshape(2 * count, -1)[present][:, present])
        expected = np.zeros(2 * count)
        expected[present] = spsolve(
            matrix.T if transposed else matrix, right[:, k].copy().view(float)[present]
        )
        np.testing.assert_allclose(solved[:, k], expected.view(complex), atol=1e-11)


def test_one_factorisation_on_the_host_serves_every_candidate(device):
    rng = np.random.default_rng(0)
    rows, columns = random_pattern(rng, 60, 0.04)
    y = complex_normal(rng, len(rows), 1) + 15j * (rows == columns)[:, None]
    right = complex_normal(rng, 60, POPULATION)
    tape = build_tape(np.full(60, 2), rows, columns)
    blocks = np.array([[y.real, -y.imag], [y.imag, y.real]]).transpose(2, 0, 1, 3)
    factors = factorise(tape, slots_of(blocks, tape.matrix))
    solve = jax.jit(lambda b: joined(substitute(tape, factors, pairs_of(b))))
    expected = spsolve(sp.csc_matrix((y[:, 0], (rows, columns))), right)
    np.testing.assert_allclose(solve(right), expected, atol=1e-12)


@pytest.mark.parametrize("packing", ["wide", "narrow"])
def test_no_step_writes_a_slot_twice(packing):
    rows, columns = random_pattern(np.random.default_rng(1), 120, 0.03)
    tape = build_tape(np.full(120, 2), rows, columns)
    for runs, size in (
        (getattr(tape.factorisation, packing), len(tape.matrix.entry)),
        (getattr(tape.substitution, packing), len(tape.right_side)),
    ):
        for written in (step[0] for run in runs for step in run):
            assert len(set(written[written < size])) == (written < size).sum()


def test_a_gpu_solves_a_chain_in_steps_that_grow_with_the_logarithm_of_its_length():
    chain = sp.diags([1.0, 1.0, 1.0], [-1, 0, 1], shape=(1024, 1024)).tocoo()
    tape = build_tape(np.full(1024, 2), chain.row, chain.col)
    assert sum(map(len, tape.substitution.wide)) <= 2 * 11
    assert sum(map(len, tape.factorisation.wide)) <= 3 * 11


def test_an_entry_outside_the_matrix_is_refused():
    with pytest.raises(IndexError):
        build_tape(np.full(2, 2), np.array([0, 1, 2]), np.array([0, 1, 2]))


@pytest.mark.parametrize("hub", [0, 5, 700])
def test_row_sums_match_numpy_however_long_a_row_is(hub):
    rng = np.random.default_rng(hub)
    rows = rng.permutation(np.r_[rng.integers(30, size=50), np.full(hub, 3)])
    values = np.r_[rng.normal(size=(len(rows), 2)), np.zeros((1, 2))]
    expected = np.zeros((33, 2))
    np.add.at(expected, rows, values[:-1])
    add = jax.jit(lambda table: row_sums(rows, 33, lambda k: take(table, k % len(table))))
    np.testing.assert_allclose(add(values), expected, atol=1e-12)
