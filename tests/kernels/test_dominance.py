import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pymoo.operators.survival.rank_and_crowding.metrics import get_crowding_function
from pymoo.util.nds.non_dominated_sorting import NonDominatedSorting

from jaxorpd_kernels import dominance, fronts
from jaxorpd_kernels.dominance import Sorted


def random_sets(objectives, rows=60):
    """From all distinct to nearly all ties and duplicates."""
    generator = np.random.default_rng(objectives)
    for values in (2, 3, 5, 12, 10**9):
        for _ in range(6):
            yield generator.integers(values, size=(rows, objectives)) / values


@pytest.fixture
def large(request, monkeypatch):
    """If true, 60 rows take the paths of a large population."""
    if request.param:
        monkeypatch.setattr(dominance, "_PAIRS_PER_BLOCK", 400)
        monkeypatch.setattr(dominance, "_FEW_PAIRS", 4)
        monkeypatch.setattr(fronts, "_BISECTION_ROWS", 4)
        monkeypatch.setattr(fronts, "_BLOCKS", 2)
        monkeypatch.setattr(fronts, "_LONGEST_BLOCK", 13)


def compiled_ranks():
    return jax.jit(lambda costs: fronts.ranks(Sorted.of(costs)))


@pytest.mark.parametrize(
    ("objectives", "large", "plan"),
    [
        *((1, False, "cpu"), (2, True, "cpu"), (2, False, "cpu"), (3, False, "cpu")),
        *((2, True, "gpu"), (3, False, "gpu")),
    ],
    indirect=["large", "plan"],
)
def test_ranks_and_crowding_equal_pymoos(objectives, large, plan):
    ranks, crowding = compiled_ranks(), jax.jit(lambda *given: fronts.crowding(*given))
    for costs in random_sets(objectives):
        rank = ranks(costs)
        distance = np.asarray(crowding(costs, rank))
        for number, front in enumerate(NonDominatedSorting().do(costs)):
            front = np.sort(front)
            assert np.array_equal(np.flatnonzero(np.asarray(rank) == number), front)
            expected = get_crowding_function("cd").do(costs[front])
            np.testing.assert_allclose(distance[front], expected, atol=1e-12)


@pytest.mark.parametrize(
    ("objectives", "large", "plan"),
    [(1, True, "cpu"), (2, True, "cpu"), (3, True, "cpu"), (2, False, "cpu"), (2, True, "gpu")],
    indirect=["large", "plan"],
)
def test_masks_follow_their_definitions(objectives, large, plan):
    @jax.jit
    def masks(costs):
        few, rest = costs[:9], costs[9:]
        covered = jnp.hstack([dominance.covered_by(few, rest), dominance.covered_by(rest, few)])
        return dominance.non_dominated(costs), dominance.repeats(Sorted.of(costs)), covered

    for number, finite in enumerate(random_sets(objectives)):
        costs = np.where(finite < (0.4, 1)[number % 2], finite - 0.25, np.inf)
        covers = (costs[:, None] <= costs).all(axis=2)
        beats, repeated = covers & ~covers.T, np.triu(covers & covers.T, 1).any(axis=0)
        covered = np.hstack([covers[9:, :9].any(0), covers[:9, 9:].any(0)])
        expected = ~beats.any(0) & ~repeated, repeated, covered
        assert np.array_equal(masks(costs), expected)


@pytest.mark.parametrize("plan", ["gpu"], indirect=True)
def test_a_gpu_ranks_a_chain_through_all_its_blocks(plan):
    level = np.random.default_rng(0).permutation(500)
    assert np.array_equal(compiled_ranks()(np.stack([level, 2.0 * level], axis=1)), level)


@pytest.mark.parametrize(
    ("large", "plan"), [(True, "cpu"), (False, "cpu"), (False, "gpu")], indirect=True
)
def test_infinite_costs_rank_last_and_give_no_nan(large, plan):
    costs = np.array([[np.inf] * 2] * 3 + [[0, 1], [1, 0], [0.5, 0.5], [1e30, 1e30]])
    rank = compiled_ranks()(costs)
    assert rank.tolist() == [2, 2, 2, 0, 0, 0, 1]
    assert jax.jit(fronts.crowding)(costs, rank).tolist() == [0, 0, 0, np.inf, np.inf, 1, np.inf]
