"""Statistics over repeated runs. A score is a cost, and infinite for an infeasible run."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from jaxtyping import Float
from scipy import optimize, stats

FEWEST_FOR_WEIBULL = 5
# Runs that reach one optimum differ by this share through rounding, which no test should rank.
TIE = 1e-6

Scores = Float[np.ndarray, " run"]


@dataclass(frozen=True)
class Summary:
    """Statistics of the scores of the feasible runs. Each is None if there are too few."""

    runs: int
    feasible: int
    best: float | None = None
    worst: float | None = None
    mean: float | None = None
    sd: float | None = None
    median: float | None = None


@dataclass(frozen=True)
class Comparison:
    first: str
    second: str
    wins: float  # the chance that a run of the first beats one of the second; a tie counts half
    p: float
    p_holm: float


@dataclass(frozen=True)
class Ranking:
    mean_ranks: Float[np.ndarray, " method"]  # 1 is best
    statistic: float
    p: float


@dataclass(frozen=True)
class Weibull:
    shape: float
    scale: float
    location: float
    distance: float  # Kolmogorov-Smirnov, between the fit and the sample

    def cdf(self, x: Float[np.ndarray, " x"]) -> Float[np.ndarray, " x"]:
        return stats.weibull_min.cdf(x, self.shape, self.location, self.scale)


def summarise(scores: Scores) -> Summary:
    feasible = scores[np.isfinite(scores)]
    if not feasible.size:
        return Summary(len(scores), 0)
    best, worst, mean, median = (float(of(feasible)) for of in (np.min, np.max, np.mean, np.median))
    sd = float(feasible.std(ddof=1)) if len(feasible) > 1 else None
    return Summary(len(scores), len(feasible), best, worst, mean, sd, median)


def quartiles(scores: Float[np.ndarray, "run step"]) -> Float[np.ndarray, "3 step"]:
    """The quartiles over all runs. Each is infinite until that share of the runs is feasible."""
    places = (len(scores) - 1) * np.array([0.25, 0.5, 0.75])
    ordered = np.sort(scores, axis=0)
    # NumPy's own interpolation makes NaN of an infinite neighbour.
    return (ordered[np.floor(places).astype(int)] + ordered[np.ceil(places).astype(int)]) / 2


def holm(p: Float[np.ndarray, " test"]) -> Float[np.ndarray, " test"]:
    """Holm's (1979) step-down adjustment of a family of p-values."""
    order = np.argsort(p)
    adjusted = np.empty(len(p))
    adjusted[order] = np.maximum.accumulate(p[order] * np.arange(len(p), 0, -1))
    return np.minimum(adjusted, 1.0)


def wilcoxon_pairs(scores: Mapping[str, Scores]) -> list[Comparison]:
    """Two-sided Wilcoxon rank-sum tests of every pair, as one family."""
    pairs = list(combinations(scores, 2))
    tests = [_rank_sum(scores[first], scores[second]) for first, second in pairs]
    adjusted = holm(np.array([p for _, p in tests]))
    return [
        Comparison(first, second, wins, p, float(p_holm))
        for (first, second), (wins, p), p_holm in zip(pairs, tests, adjusted, strict=True)
    ]


def friedman(scores: Float[np.ndarray, "block method"]) -> Ranking:
    """Friedman's test with the correction for ties. Unlike SciPy's, it takes two methods too.

    A block is a problem that all methods solved. A seed is no block, since it pairs no runs.
    """
    blocks, methods = scores.shape
    ranks = stats.rankdata([_tied(block) for block in scores], axis=1)
    centred = ranks - (methods + 1) / 2
    spread = float((centred**2).sum())
    statistic = (methods - 1) * float((centred.sum(axis=0) ** 2).sum()) / spread if spread else 0.0
    p = float(stats.chi2.sf(statistic, methods - 1))
    return Ranking(ranks.sum(axis=0) / blocks, statistic, p)


def kruskal_wallis(scores: Sequence[Scores]) -> Ranking:
    """The test for independent runs of several methods on one problem. All are ranked together."""
    pooled = stats.rankdata(_tied(np.concatenate(scores)))
    ranks = np.split(pooled, np.cumsum([len(each) for each in scores])[:-1])
    statistic, p = stats.kruskal(*ranks) if np.ptp(pooled) else (0.0, 1.0)
    return Ranking(np.array([each.mean() for each in ranks]), float(statistic), float(p))


def fit_weibull(scores: Scores) -> Weibull | None:
    """A three-parameter fit to the feasible runs, or None if they are too few or all alike.

    The likelihood has no maximum in the location when the shape is below 1, as it often is for
    an optimiser's results. So the location is the one that makes the Weibull plot straightest,
    and shape and scale are the maximum-likelihood values for it.
    """
    sample = np.sort(scores[np.isfinite(scores)])
    if len(sample) < FEWEST_FOR_WEIBULL or len(np.unique(_tied(sample))) < 3:
        return None
    excess = sample - sample[0]
    # Bernard's median ranks.
    plotted = np.log(-np.log1p(-(np.arange(len(sample)) + 0.7) / (len(sample) + 0.4)))
    offset = max(
        excess[-1] * np.logspace(-6, 1, 141),
        key=lambda each: np.corrcoef(np.log(excess + each), plotted)[0, 1],
    )
    shape, scale = _weibull_mle(excess + offset)
    distance = stats.ks_1samp(excess + offset, stats.weibull_min(shape, scale=scale).cdf).statistic
    return Weibull(shape, scale, float(sample[0] - offset), float(distance))


def _weibull_mle(sample: Float[np.ndarray, " run"]) -> tuple[float, float]:
    logs = np.log(sample / sample.max())

    def slope(shape: float) -> float:
        return np.average(logs, weights=np.exp(shape * logs)) - 1 / shape - logs.mean()

    shape = optimize.brentq(slope, 1e-3, 1e9)
    return shape, float(sample.max() * np.exp(shape * logs).mean() ** (1 / shape))


def _rank_sum(first: Scores, second: Scores) -> tuple[float, float]:
    ranks = stats.rankdata(_tied(np.concatenate([first, second])))
    if np.ptp(ranks) == 0:
        return 0.5, 1.0
    test = stats.mannwhitneyu(ranks[: len(first)], ranks[len(first) :])
    return 1 - float(test.statistic) / (len(first) * len(second)), float(test.pvalue)


def _tied(scores: np.ndarray) -> np.ndarray:
    """Each score, or the lowest one that it ties with. Rounding would split some close pairs."""
    levels, places = np.unique(scores, return_inverse=True)
    for k in range(1, len(levels)):
        if levels[k] - levels[k - 1] <= TIE * abs(levels[k - 1]):
            levels[k] = levels[k - 1]
    return levels[places].reshape(scores.shape)
