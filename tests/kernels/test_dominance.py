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


@pytest.fixture
def pairs(request, monkeypatch):
    """With few pairs to a block, 60 rows take the paths of a large population."""
    monkeypatch.setattr(dominance, "_PAIRS_PER_BLOCK", request.param)


@pytest.mark.parametrize(
    ("objectives", "pairs"), [(1, 400), (2, 400), (2, 10**6), (3, 10**6)], indirect=["pairs"]
)
def test_ranks_and_crowding_equal_pymoos(objectives, pairs):
    ranks, crowding = jax.jit(lambda costs: dominance.ranks(costs)), jax.jit(dominance.crowding)
    for costs in random_sets(objectives):
        rank = ranks(costs)
        distance = np.asarray(crowding(costs, rank))
        for number, front in enumerate(NonDominatedSorting().do(costs)):
            front = np.sort(front)
            assert np.array_equal(np.flatnonzero(np.asarray(rank) == number), front)
            expected = get_crowding_function("cd").do(costs[front])
            np.testing.assert_allclose(distance[front], expected, atol=1e-12)


@pytest.mark.parametrize(
    ("objectives", "pairs"), [(1, 400), (2, 400), (3, 400), (2, 10**6)], indirect=["pairs"]
)
def test_masks_follow_their_definitions(objectives, pairs):
    @jax.jit
    def masks(costs):
        others = dominance.dominated_by(costs, costs[:9]), dominance.covered_by(costs, costs[:9])
        return dominance.non_dominated(costs), dominance.repeats(costs), *others

    for number, finite in enumerate(random_sets(objectives)):
        costs = np.where(finite < (0.4, 1)[number % 2], finite, np.inf)
        covers = (costs[:, None] <= costs).all(axis=2)
        beats, repeated = covers & ~covers.T, np.triu(covers & covers.T, 1).any(axis=0)
        expected = ~beats.any(0) & ~repeated, repeated, beats[:9].any(0), covers[:9].any(0)
        assert np.array_equal(masks(costs), expected)


@pytest.mark.parametrize("pairs", [4, 10**6], indirect=True)
def test_infinite_costs_rank_last_and_give_no_nan(pairs):
    costs = np.array([[np.inf] * 2] * 3 + [[0, 1], [1, 0], [0.5, 0.5], [1e30, 1e30]])
    rank = jax.jit(lambda costs: dominance.ranks(costs))(costs)
    assert rank.tolist() == [2, 2, 2, 0, 0, 0, 1]
    assert jax.jit(dominance.crowding)(costs, rank).tolist() == [0, 0, 0, np.inf, np.inf, 1, np.inf]
