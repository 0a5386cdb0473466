import numpy as np
import pytest
from scipy import stats

from jaxorpd.analysis.statistics import (
    Summary,
    fit_weibull,
    friedman,
    holm,
    kruskal_wallis,
    quartiles,
    summarise,
    wilcoxon_pairs,
)

INF = np.inf


def test_infeasible_runs_are_counted_but_not_averaged():
    assert summarise(np.array([3.0, INF, 1.0, 2.0])) == Summary(4, 3, 1.0, 3.0, 2.0, 1.0, 2.0)
    assert summarise(np.array([INF, INF])) == Summary(2, 0)
    assert summarise(np.array([5.0])).sd is None


def test_a_quartile_exists_once_that_share_of_runs_is_feasible():
    steps = np.array([[1.0, 1.0], [INF, 2.0], [2.0, 3.0], [INF, INF]])
    assert quartiles(steps).tolist() == [[1.5, 1.5], [INF, 2.5], [INF, INF]]


def test_holm_on_a_worked_example():
    assert holm(np.array([0.01, 0.04, 0.03, 0.005])) == pytest.approx([0.03, 0.06, 0.06, 0.02])
    assert holm(np.array([0.6, 0.9])).tolist() == [1, 1]


def test_rank_sum_ranks_infeasible_runs_last():
    scores = {"a": np.array([1.0, 2, 3, 4]), "b": np.array([5.0, 6, 7, 8]), "c": np.full(4, INF)}
    ab, ac, bc = wilcoxon_pairs(scores)
    assert (ab.wins, ac.wins, bc.wins) == (1, 1, 1)
    assert ab.p == pytest.approx(2 / 70)  # two of the C(8, 4) orders are this extreme
    assert ac.p == pytest.approx(stats.mannwhitneyu([1, 2, 3, 4], [9] * 4).pvalue)
    assert ac.p_holm == pytest.approx(3 * ac.p)


def test_round_off_is_not_a_difference():
    (pair,) = wilcoxon_pairs({"a": np.full(20, 4.5), "b": np.full(20, 4.5 + 1e-13)})
    assert (pair.wins, pair.p) == (0.5, 1)


@pytest.mark.parametrize("seed", range(5))
def test_friedman_agrees_with_scipy_under_ties(seed):
    scores = np.random.default_rng(seed).integers(0, 5, (12, 4)).astype(float)
    expected = stats.friedmanchisquare(*scores.T)
    found = friedman(np.where(scores == 4, INF, scores))
    assert (found.statistic, found.p) == pytest.approx((expected.statistic, expected.pvalue))
    assert found.mean_ranks.sum() == pytest.approx(10)


def test_friedman_with_two_methods_or_none_better():
    assert friedman(np.array([[1.0, INF]] * 6)).statistic == pytest.approx(6)
    assert friedman(np.full((3, 2), INF)).p == 1


@pytest.mark.parametrize("shape", [0.7, 1.5, 3.0])
def test_weibull_recovers_a_known_distribution(shape):
    sample = stats.weibull_min.rvs(shape, 100, 0.02, size=3000, random_state=0)
    fit = fit_weibull(np.append(sample, INF))
    assert (fit.shape, fit.scale) == pytest.approx((shape, 0.02), rel=0.12)
    assert fit.location == pytest.approx(100, abs=0.002)
    expected = stats.weibull_min.fit(sample - fit.location, floc=0)
    assert fit.shape == pytest.approx(expected[0], rel=1e-2)
    assert fit.distance < 0.03


def test_no_weibull_fit_without_spread():
    assert fit_weibull(np.full(30, 4.5)) is None
    assert fit_weibull(np.array([1.0, 2, 3, INF, INF])) is None


def test_runs_that_end_at_one_optimum_tie_even_across_a_rounding_boundary():
    below, above = np.full(20, 4.5309395 - 1e-8), np.full(20, 4.5309395 + 1e-8)
    (same,) = wilcoxon_pairs({"a": below, "b": above})
    (apart,) = wilcoxon_pairs({"a": below, "b": above + 1e-4})
    assert (same.wins, same.p, apart.wins, apart.p < 1e-6) == (0.5, 1.0, 1.0, True)


@pytest.mark.parametrize("seed", range(5))
def test_kruskal_wallis_agrees_with_scipy_with_infeasible_runs_last(seed):
    rng = np.random.default_rng(seed)
    scores = [rng.integers(0, 5, runs).astype(float) for runs in (4, 9, 6)]
    expected = stats.kruskal(*scores)
    found = kruskal_wallis([np.where(each == 4, INF, each) for each in scores])
    assert (found.statistic, found.p) == pytest.approx((expected.statistic, expected.pvalue))
    assert kruskal_wallis([np.full(3, INF)] * 2).p == 1
