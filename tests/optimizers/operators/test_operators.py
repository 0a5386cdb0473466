"""Each shared operator against its definition, written out with loops."""

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.spatial import KDTree

from jaxorpd.optimizers.algorithms import moead, spea2
from jaxorpd.optimizers.operators import distances, physics
from jaxorpd.optimizers.operators.archive import keep_spread
from jaxorpd.optimizers.operators.draws import Draws
from jaxorpd.optimizers.operators.swarm import Particles
from jaxorpd.optimizers.protocol import Members, Space
from jaxorpd.optimizers.registry import ALGORITHMS

KEY = jax.random.key(0)


def method(name, population, levels, categorical=False, **settings):
    space = Space(population, 10, 2, levels, (categorical,) * len(levels))
    entry = ALGORITHMS[name]
    return entry.make(space=space, **entry.settings(settings, population, len(levels)))


def test_draws_are_uniform_and_independent():
    @jax.jit
    def columns(key):
        draws = Draws(key)
        others = Draws(key, stream=1), Draws(jax.random.fold_in(key, 1))
        return draws.uniform(10**5, 3), [each.uniform(10**5) for each in (draws, *others)]

    block, more = columns(KEY)
    numbers = np.column_stack([block, *more])
    assert 0 < numbers.min() < numbers.max() < 1
    assert stats.kstest(numbers.ravel(), "uniform").pvalue > 0.01
    for first, second in zip(*np.triu_indices(6, 1), strict=True):
        counts = np.histogram2d(numbers[:, first], numbers[:, second], 16)[0]
        assert stats.chisquare(counts.ravel()).pvalue > 1e-3


@pytest.mark.parametrize(
    "settings", [{}, {"mass": "fitness", "g": 2}, {"h": 2.5, "q": 1, "radius": 0.4}]
)
def test_the_force_is_the_papers_sum_over_pairs(settings):
    apo, generator = method("apo", 7, (0, 0, 0), **settings), np.random.default_rng(0)
    x, fitness = generator.random((7, 3)), generator.random(7)
    level = fitness if apo.mass == "fitness" else stats.rankdata(fitness)
    mass = np.exp((level.min() - level) / np.ptp(level))
    expected = np.zeros_like(x)
    for i, j, k in np.ndindex(7, 7, 3):
        if i not in (j, fitness.argmin()):
            r = (x[j, k] - x[i, k]) / apo.radius
            gravity = apo.g / mass.sum() * abs(r) ** (apo.h if abs(r) <= 1 else apo.q)
            direction = np.sign(r) if fitness[j] < fitness[i] else -np.sign(r)
            expected[i, k] += apo.radius * direction * gravity * mass[j] / r**2
    found = jax.jit(apo.acceleration)(x, fitness, fitness.argsort())
    np.testing.assert_allclose(found, expected, atol=1e-12)


def test_a_large_swarm_on_a_cpu_sums_the_same_force():
    generator = np.random.default_rng(0)
    swarm = generator.random((50, 4)), generator.random(50), generator.permutation(50)
    by_loop, by_sums = (
        jax.jit(f)(*swarm) for f in (physics.linear_by_loop, physics.linear_by_sums)
    )
    np.testing.assert_allclose(by_sums, by_loop, atol=1e-12)


def test_spea2s_raw_fitness_by_hand():
    # The strengths are 2, 2, 1 and 0.
    assert spea2.raw_fitness(np.array([[0, 1], [1, 0], [1, 1], [2, 2]])).tolist() == [0, 0, 4, 5]


def truncated_by_definition(points, alive, places):
    squares = ((points[:, None] - points) ** 2).sum(axis=2) + np.diag([np.inf] * len(points))
    kept = list(np.flatnonzero(alive))
    while len(kept) > places:
        kept.remove(min((sorted(squares[row, kept]), row) for row in kept)[1])
    return kept


@pytest.mark.parametrize("plan", ["cpu", "gpu"], indirect=True)
def test_spea2s_truncation_compares_whole_lists_of_distances(plan):
    truncate = jax.jit(lambda *given: distances.truncate(*given))
    generator = np.random.default_rng(0)
    for values in (4, 8, 20, 60, 10**6) * 40:  # few values give many ties
        points = generator.integers(values, size=(24, 2)).astype(float)
        alive, places = generator.random(24) < 0.7, generator.integers(1, 20)
        expected = truncated_by_definition(points, alive, places)
        assert np.flatnonzero(truncate(points, alive, places)).tolist() == expected


def test_without_ties_a_gpu_needs_no_removal_one_by_one():
    along = np.random.default_rng(0).random(120)
    points, alive = np.stack([along, 1 - along**0.5], axis=1), np.ones(120, bool)
    kept, is_sure = jax.jit(distances._many_at_once)(points, alive, 50)
    assert is_sure
    assert np.flatnonzero(kept).tolist() == truncated_by_definition(points, alive, 50)


@pytest.mark.parametrize("plan", ["cpu", "gpu"], indirect=True)
def test_the_kth_distance_is_scipys(plan):
    points = np.random.default_rng(0).integers(12, size=(60, 2)) / 8
    found = jax.jit(lambda points: distances.kth_distance(points, 7))(points)
    np.testing.assert_allclose(found, KDTree(points).query(points, [8])[0][:, 0], rtol=1e-6)


def test_an_archive_drops_the_dominated_the_repeated_and_then_the_crowded():
    def members(*costs):
        return Members(np.array(costs, float), np.array(costs, float))

    old = members((0, 9), (5, 6), (9, 0), (np.inf, np.inf))
    kept = jax.jit(keep_spread)(old, members((0, 9), (5, 5), (1, 8), (2, 7), (2, 7), (9, 9)))
    assert sorted(kept.cost.tolist()) == [[0, 9], [2, 7], [5, 5], [9, 0]]
    assert np.array_equal(kept.x, kept.cost)


def test_mopso_thins_the_fullest_cube():
    mopso = method("mopso", 7, (0,), repository=4, divisions=4)
    along = np.array([0, 0.01, 0.02, 0.03, 0.4, 0.6, 1])[:, None]
    told = Members(along, np.hstack([along, 1 - along]))
    kept = jax.jit(lambda key: mopso.tell(mopso.init(key), told).archive.x)(KEY)
    assert sorted(kept.ravel().tolist())[1:] == [0.4, 0.6, 1]


@pytest.mark.parametrize(("count", "objectives"), [(1, 2), (2, 3), (50, 2), (50, 3), (100, 4)])
def test_moead_has_distinct_weights_for_any_population(count, objectives):
    weights, near = moead.subproblems(count, objectives, 5)
    assert len(np.unique(weights, axis=0)) == len(weights) == count
    assert np.allclose(weights.sum(axis=1), 1, atol=0.01)
    assert np.array_equal(near[:, 0], np.arange(count))
    assert (weights == 1).sum() == min(count, objectives)


def categories_after_a_move(name, **settings):
    """Of 20 categories, from parents or guides in numbers 3 and 15."""
    mover = method(name, 4000, (20,), categorical=True, **settings)
    x, other = np.full((4000, 1), 3.5 / 20), np.full((4000, 1), 15.5 / 20)

    def move(key):
        if name == "pso":
            return mover.fly(Draws(key), Particles(0, x, x), other - x, [other], True).x
        parents = Members(x, x).join(Members(other, x))
        return mover.breed(Draws(key), parents, np.arange(8000).reshape(2, -1))

    return np.bincount((np.asarray(jax.jit(move)(KEY)).ravel() * 20).astype(int), minlength=20)


@pytest.mark.parametrize("name", ["pso", "nsga2"])
def test_a_category_is_copied_or_drawn_anew_but_never_blended(name):
    counts = categories_after_a_move(name, reset=0.3)
    assert counts[[3, 15]].min() > 1000
    assert stats.chisquare(np.delete(counts, [3, 15])).pvalue > 0.01


def test_a_mutation_reaches_the_next_step():
    nsga2, x = method("nsga2", 100, (3,), reset=1), np.full((100, 1), 0.5)
    children = jax.jit(lambda key: nsga2.breed(Draws(key), Members(x, x), np.zeros((2, 100), int)))
    assert set((np.asarray(children(KEY)).ravel() * 2.999).astype(int)) == {0, 2}
