import jax
import numpy as np
import pytest
from pymoo.operators.survival.rank_and_crowding.metrics import get_crowding_function
from pymoo.util.nds.non_dominated_sorting import NonDominatedSorting

from jaxorpd_kernels import dominance


def random_sets(objectives, rows=60):
    """From all distinct to nearly all ties and duplicates."""
    generator = np.random.default_rng(objectives)
    for values in (2, 3, 5, 12, 10**9):
        for _ in range(6):
            yield generator.integers(values, size=(rows, objectives)) / values


@pytest.mark.parametrize("objectives", [1, 2, 3])
def test_ranks_and_crowding_equal_pymoos(objectives):
    ranks, crowding = jax.jit(dominance.ranks), jax.jit(dominance.crowding)
    for costs in random_sets(objectives):
        rank = ranks(costs)
        distance = np.asarray(crowding(costs, rank))
        for number, front in enumerate(NonDominatedSorting().do(costs)):
            front = np.sort(front)
            assert np.array_equal(np.flatnonzero(np.asarray(rank) == number), front)
            expected = get_crowding_function("cd").do(costs[front])
            np.testing.assert_allclose(distance[front], expected, atol=1e-12)


def test_masks_follow_their_definitions_across_blocks(monkeypatch):
    monkeypatch.setattr(dominance, "_PAIRS_PER_BLOCK", 400)

    @jax.jit
    def masks(costs):
        others = dominance.dominated_by(costs, costs[:9]), dominance.covered_by(costs, costs[:9])
        return dominance.non_dominated(costs), dominance.repeats(costs), *others

    for costs in random_sets(3):
        covers = (costs[:, None] <= costs).all(axis=2)
        beats, repeated = covers & ~covers.T, np.triu(covers & covers.T, 1).any(axis=0)
        expected = ~beats.any(0) & ~repeated, repeated, beats[:9].any(0), covers[:9].any(0)
        assert np.array_equal(masks(costs), expected)


def test_infinite_costs_rank_last_and_give_no_nan():
    costs = np.array([[np.inf] * 2] * 3 + [[0, 1], [1, 0], [0.5, 0.5], [1e30, 1e30]])
    rank = jax.jit(dominance.ranks)(costs)
    assert rank.tolist() == [2, 2, 2, 0, 0, 0, 1]
    assert jax.jit(dominance.crowding)(costs, rank).tolist() == [0, 0, 0, np.inf, np.inf, 1, np.inf]
