"""The statistics of a sweep, as tables."""

import dataclasses
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from jaxorpd.analysis.statistics import (
    Comparison,
    Ranking,
    Weibull,
    friedman,
    gap_percent,
    kruskal_wallis,
    summarise,
    wilcoxon_pairs,
)
from jaxorpd.report.cases import Case, Entrant
from jaxorpd.report.content import Cell, Table
from jaxorpd.report.stored import titled

METRICS = {
    "hypervolume": "Hypervolume",
    "igd_plus": "IGD+",
    "gd": "GD",
    "spacing": "Spacing",
    "pure_diversity": "Pure diversity",
}
SIGNIFICANCE = 0.05
FIGURES = ["Best", "Worst", "Mean", "SD", "Median"]
_FORMATS = {"Feasible (%)": ".0f", "SD": ".3g"}
_FEASIBLE_ONLY = "The figures are over the feasible runs."


def with_unpolished(case: Case, column: int = 0) -> Iterator[tuple[str, int, np.ndarray]]:
    """Each entrant's name, look and values, and again before the polish if there was one."""
    for entrant in case.entrants:
        yield entrant.name, entrant.look, entrant.values(column)
        if (raw := entrant.unpolished_values(column)) is not None:
            yield f"{entrant.name}, unpolished", entrant.look, raw


def figures(scores: np.ndarray) -> list[Cell]:
    return list(dataclasses.astuple(summarise(scores))[2:])


def statistics_table(case: Case) -> Table:
    (objective,) = case.objectives
    known = case.best_known.get(objective)
    rows: list[list[Cell]] = []
    for name, _, scores in with_unpolished(case):
        summary = summarise(scores)
        gaps = [gap_percent(each, known) for each in (summary.best, summary.median)]
        rows.append([name, *_counts(scores), *figures(scores), *(gaps if known else [])])
    gap_header = ["Best gap (%)", "Median gap (%)"] if known else []
    caption = f"{titled(objective, case.units)} on {case.study}. {_FEASIBLE_ONLY}"
    caption += f" Gaps are to the best known value, {known:.6g}." if known else ""
    header = ["Algorithm", "Runs", "Feasible", "Feasible (%)", *FIGURES, *gap_header]
    formats = _FORMATS | dict.fromkeys(gap_header, ".3f")
    return Table("statistics", caption, header, rows, formats)


def compromise_table(case: Case) -> Table:
    rows: list[list[Cell]] = [
        [titled(objective, case.units), name, *_counts(scores), *figures(scores)]
        for column, objective in enumerate(case.objectives)
        for name, _, scores in with_unpolished(case, column)
    ]
    header = ["Objective", "Algorithm", "Runs", "Feasible", "Feasible (%)", *FIGURES]
    caption = f"Each run's compromise on {case.study}. {_FEASIBLE_ONLY}"
    return Table("statistics", caption, header, rows, _FORMATS, keys=2)


def metrics_table(case: Case) -> Table:
    rows: list[list[Cell]] = []
    for metric, title in METRICS.items():
        for entrant in case.entrants:
            least, greatest, *rest = figures(entrant.metric(metric))
            ends = [greatest, least] if metric == "hypervolume" else [least, greatest]
            counts = [len(entrant.trials), len(entrant.feasible)]
            rows.append([title, entrant.name, *counts, *ends, *rest])
    caption = (
        f"Front metrics on {case.study}, against {case.reference}, with objectives scaled by its "
        "range. Hypervolume is a share of the reference's, and more is better; for the others "
        f"less is better. {_FEASIBLE_ONLY}"
    )
    header = ["Metric", "Algorithm", "Runs", "Feasible", *FIGURES]
    return Table("metrics", caption, header, rows, _FORMATS, keys=2)


def rank_sum_tests(case: Case) -> Iterator[tuple[Comparison, str | None]]:
    """Each pair of entrants, and the significantly better one."""
    for pair in wilcoxon_pairs({entrant.name: entrant.scores for entrant in case.entrants}):
        better = pair.first if pair.wins > 0.5 else pair.second
        yield pair, better if pair.p_holm < SIGNIFICANCE else None


def has_too_few_runs(case: Case) -> bool:
    """Whether no pair differs significantly, nor would if all of one's runs beat the other's."""
    counts = [len(entrant.trials) for entrant in case.entrants]
    apart = np.split(np.arange(1.0, sum(counts) + 1), np.cumsum(counts)[:-1])
    at_best = wilcoxon_pairs({str(k): scores for k, scores in enumerate(apart)})
    pairs = [*at_best, *(pair for pair, _ in rank_sum_tests(case))]
    return all(pair.p_holm >= SIGNIFICANCE for pair in pairs)


def wilcoxon_table(case: Case) -> Table:
    rows: list[list[Cell]] = [
        [pair.first, pair.second, pair.wins, pair.p, pair.p_holm, winner or "neither"]
        for pair, winner in rank_sum_tests(case)
    ]
    caption = (
        f"Two-sided Wilcoxon rank-sum tests of {_ranked_by(case)} on {case.study}, with Holm's "
        f"correction over this table, at the level {SIGNIFICANCE}. A12 is the chance that a run of "
        "the first beats one of the second. Infeasible runs rank last."
    )
    caption += " The runs are too few to show a difference: add seeds." * has_too_few_runs(case)
    header = ["First", "Second", "A12", "p", "p (Holm)", "Better"]
    formats = {"A12": ".3f", "p": ".3g", "p (Holm)": ".3g"}
    return Table("wilcoxon", caption, header, rows, formats, keys=2)


def ranks_table(case: Case) -> Table:
    test = kruskal_wallis([entrant.scores for entrant in case.entrants])
    runs = sum(len(entrant.trials) for entrant in case.entrants)
    subject = f"Kruskal-Wallis ranks of {_ranked_by(case)} among all {runs} runs on {case.study}"
    return _ranking_table("ranks", [entrant.name for entrant in case.entrants], test, subject)


def friedman_items(cases: Sequence[Case]) -> Iterator[Table | str]:
    """A table for each set of entrants that met in several cases."""
    meetings: dict[frozenset[str], list[Case]] = defaultdict(list)
    for case in cases:
        if case.entrants[1:]:
            meetings[frozenset(entrant.name for entrant in case.entrants)].append(case)
    repeated = [met for met in meetings.values() if met[1:]]
    for met in repeated:
        medians = [{each.name: np.median(each.scores) for each in case.entrants} for case in met]
        names = list(medians[0])
        test = friedman(np.array([[block[name] for name in names] for block in medians]))
        subject = f"Friedman ranks of the median run in {len(met)} cases"
        table = _ranking_table("friedman", names, test, subject)
        titles = "; ".join(case.title for case in met)
        yield dataclasses.replace(table, caption=f"{table.caption} The cases are {titles}.")
    if meetings and not repeated:
        yield (
            "There is no Friedman test: it needs the same algorithms on at least two studies or "
            "objectives, since equal seeds do not pair runs. Each case has a Kruskal-Wallis test."
        )


def weibull_table(case: Case, fits: dict[int, Weibull]) -> Table:
    rows: list[list[Cell]] = [
        [case.entrants[number].name, len(case.entrants[number].feasible), *dataclasses.astuple(fit)]
        for number, fit in fits.items()
    ]
    caption = (
        f"Three-parameter Weibull fits to the feasible runs' {case.objectives[0]} on {case.study}. "
        "KS is the Kolmogorov-Smirnov distance between the fit and the runs."
    )
    header = ["Algorithm", "Feasible runs", "Shape", "Scale", "Location", "KS"]
    return Table("weibull", caption, header, rows, {"KS": ".3f"})


def effort_table(case: Case) -> Table:
    rows = [_effort(entrant, case.several) for entrant in case.entrants]
    header = ["Algorithm", "Population", "Iterations", "Evaluations", "Seconds"]
    header += ["Front size"] * case.several
    caption = f"The effort of a run on {case.study}: means, without compilation."
    return Table(
        "effort",
        caption,
        header,
        rows,
        {"Evaluations": ".0f", "Seconds": ".2f", "Front size": ".1f"},
    )


def trials_table(case: Case) -> Table:
    """The numbers behind the statistics, for a user's own tests."""
    metrics = list(METRICS) if case.several else []
    rows: list[list[Cell]] = [
        [each.name, t.seed, t.feasible, *t.best.tolist(), *map(t.metrics.get, metrics)]
        for each in case.entrants
        for t in each.trials
    ]
    header = ["Algorithm", "Seed", "Feasible", *(titled(o, case.units) for o in case.objectives)]
    header += [METRICS[name] for name in metrics]
    return Table("runs", f"Every run on {case.study}.", header, rows, files_only=True, keys=2)


def _counts(scores: np.ndarray) -> list[Cell]:
    summary = summarise(scores)
    return [summary.runs, summary.feasible, 100 * summary.feasible / summary.runs]


def _effort(entrant: Entrant, several: bool) -> list[Cell]:
    means = np.mean([(t.evaluations, t.seconds, len(t.front)) for t in entrant.trials], axis=0)
    sizes = entrant.group.population, entrant.group.iterations
    return [entrant.name, *sizes, *means.tolist()[: 3 if several else 2]]


def _ranked_by(case: Case) -> str:
    return "hypervolume" if case.several else case.objectives[0]


def _ranking_table(name: str, entrants: Sequence[str], test: Ranking, subject: str) -> Table:
    ranked = sorted(zip(entrants, test.mean_ranks.tolist(), strict=True), key=lambda pair: pair[1])
    caption = (
        f"{subject}: chi-squared {test.statistic:.4g}, p = {test.p:.3g}. "
        "Rank 1 is best, and infeasible runs rank last."
    )
    return Table(name, caption, ["Algorithm", "Mean rank"], ranked, {"Mean rank": ".2f"})
