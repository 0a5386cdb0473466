import jax
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from jaxorpd_kernels.sparse.rows import row_sums, take
from jaxorpd_kernels.sparse.tape import complex_columns, factorise, substitute
from jaxorpd_kernels.sparse.tape_plan import plan_tape

POPULATION = 3


def random_pattern(rng, count, density):
    links = sp.random(count, count, density, random_state=rng)
    pattern = (links + links.T + sp.eye(count)).tocoo()
    return pattern.row, pattern.col


def complex_normal(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize(("count", "density"), [(1, 0), (7, 1), (40, 0.03), (150, 0.02)])
def test_blocks_of_mixed_size_solve_as_in_scipy(count, density, transposed):
    rng = np.random.default_rng(count)
    rows, columns = random_pattern(rng, count, density)
    unknowns = rng.choice([0, 1, 2], count, p=[0.1, 0.3, 0.6])
    unknowns[-1] = 2
    blocks = rng.normal(size=(len(rows), 2, 2, POPULATION))
    # A 2 x 2 pivot gets its weight off the diagonal, where scalar pivots would not find it.
    weight = np.where(unknowns[:, None, None] == 2, [[0, 20], [20, 0]], [[20, 0], [0, 0]])
    blocks[rows == columns] += weight[rows[rows == columns], ..., None]
    right = complex_normal(rng, count, POPULATION)

    tape = plan_tape(unknowns, rows, columns)
    given = (blocks[:, 0] + 1j * blocks[:, 1])[tape.column_entry, tape.column_side]
    solved = jax.jit(lambda a, b: substitute(tape, factorise(tape, a, transposed), b))(given, right)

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


def test_one_complex_factorisation_serves_every_candidate():
    rng = np.random.default_rng(0)
    rows, columns = random_pattern(rng, 60, 0.04)
    entries = complex_normal(rng, len(rows), 1) + 15j * (rows == columns)[:, None]
    right = complex_normal(rng, 60, POPULATION)
    tape = plan_tape(np.full(60, 2), rows, columns)
    solve = jax.jit(lambda y, b: substitute(tape, factorise(tape, complex_columns(tape, y)), b))
    expected = spsolve(sp.csc_matrix((entries[:, 0], (rows, columns))), right)
    np.testing.assert_allclose(solve(entries, right), expected, atol=1e-12)


def test_no_step_writes_a_slot_twice():
    rows, columns = random_pattern(np.random.default_rng(1), 120, 0.03)
    tape = plan_tape(np.full(120, 2), rows, columns)
    for steps, size in (
        (tape.factor_steps, len(tape.matrix.source)),
        (tape.substitution_steps, len(tape.right_side.source)),
    ):
        for written in steps[:, 0]:
            assert len(set(written[written < size])) == (written < size).sum()


def test_an_entry_outside_the_matrix_is_refused():
    with pytest.raises(IndexError):
        plan_tape(np.full(2, 2), np.array([0, 1, 2]), np.array([0, 1, 2]))


@pytest.mark.parametrize("hub", [0, 5, 700])
def test_row_sums_match_numpy_however_long_a_row_is(hub):
    rng = np.random.default_rng(hub)
    rows = rng.permutation(np.r_[rng.integers(30, size=50), np.full(hub, 3)])
    values = np.r_[rng.normal(size=(len(rows), 2)), np.zeros((1, 2))]
    expected = np.zeros((33, 2))
    np.add.at(expected, rows, values[:-1])
    add = jax.jit(lambda table: row_sums(rows, 33, lambda k: take(table, k % len(table))))
    np.testing.assert_allclose(add(values), expected, atol=1e-12)
