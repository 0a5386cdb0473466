"""The statistics of a sweep, as tables."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import astuple, replace

import numpy as np

from jaxorpd.analysis import statistics
from jaxorpd.analysis.statistics import Comparison, Ranking, Weibull, summarise, wilcoxon_pairs
from jaxorpd.presentation.tables import percent_change
from jaxorpd.report.cases import Case, Method
from jaxorpd.report.content import Cell, Table
from jaxorpd.report.stored import objective_title

METRICS = {
    "hypervolume": "Hypervolume",
    "igd_plus": "IGD+",
    "gd": "GD",
    "spacing": "Spacing",
    "pure_diversity": "Pure diversity",
}
TEST_LEVEL = 0.05
_STATISTICS = ["Best", "Worst", "Mean", "SD", "Median"]
_FORMATS = {"Feasible (%)": ".0f", "SD": ".3g"}
_FEASIBLE_ONLY = "The figures are over the feasible runs."


def with_unpolished(case: Case, column: int = 0) -> Iterator[tuple[str, int, np.ndarray]]:
    """Each method's name, style index and values, and again before the polish if it had one."""
    for method in case.methods:
        yield method.name, method.style_index, method.values(column)
        if method.polished:
            yield f"{method.name}, unpolished", method.style_index, method.unpolished_values(column)


def statistics_table(case: Case) -> Table:
    if case.multi_objective:
        return _compromise_table(case)
    (objective,) = case.objectives
    known = case.best_known.get(objective)
    rows: list[list[Cell]] = []
    for name, _, scores in with_unpolished(case):
        summary = summarise(scores)
        gaps = [percent_change(known, each) for each in (summary.best, summary.median)]
        rows.append([name, *_summary_cells(scores), *(gaps if known else [])])
    gap_header = ["Best gap (%)", "Median gap (%)"] if known else []
    caption = f"{objective_title(objective, case.units)} on {case.study}. {_FEASIBLE_ONLY}"
    caption += f" Gaps are to the best known value, {known:.6g}." if known else ""
    header = ["Algorithm", "Runs", "Feasible", "Feasible (%)", *_STATISTICS, *gap_header]
    formats = _FORMATS | dict.fromkeys(gap_header, ".3f")
    return Table("statistics", caption, header, rows, formats)


def _compromise_table(case: Case) -> Table:
    rows: list[list[Cell]] = [
        [objective_title(objective, case.units), name, *_summary_cells(scores)]
        for column, objective in enumerate(case.objectives)
        for name, _, scores in with_unpolished(case, column)
    ]
    header = ["Objective", "Algorithm", "Runs", "Feasible", "Feasible (%)", *_STATISTICS]
    caption = f"Each run's compromise on {case.study}. {_FEASIBLE_ONLY}"
    return Table("statistics", caption, header, rows, _FORMATS, keys=2)


def metrics_table(case: Case) -> Table:
    rows: list[list[Cell]] = []
    for metric, title in METRICS.items():
        for method in case.methods:
            _, _, least, greatest, *rest = astuple(summarise(method.metric(metric)))
            ends = [greatest, least] if metric == "hypervolume" else [least, greatest]
            counts = [len(method.trials), len(method.feasible)]
            rows.append([title, method.name, *counts, *ends, *rest])
    caption = (
        f"Front metrics on {case.study}, against {case.reference}, with objectives scaled by its "
        "range. Hypervolume is a share of the reference's, and more is better; for the others "
        f"less is better. {_FEASIBLE_ONLY}"
    )
    header = ["Metric", "Algorithm", "Runs", "Feasible", *_STATISTICS]
    return Table("metrics", caption, header, rows, _FORMATS, keys=2)


def rank_sum_tests(case: Case) -> Iterator[tuple[Comparison, str | None]]:
    """Each pair of methods, and the significantly better one."""
    for pair in wilcoxon_pairs({method.name: method.scores for method in case.methods}):
        better = pair.first if pair.wins > 0.5 else pair.second
        yield pair, better if pair.p_holm < TEST_LEVEL else None


def has_too_few_runs(case: Case) -> bool:
    """Whether no pair differs significantly, nor would if each run of one beat all the other's."""
    counts = [len(method.trials) for method in case.methods]
    apart = np.split(np.arange(1.0, sum(counts) + 1), np.cumsum(counts)[:-1])
    at_best = wilcoxon_pairs({str(k): scores for k, scores in enumerate(apart)})
    pairs = [*at_best, *(pair for pair, _ in rank_sum_tests(case))]
    return all(pair.p_holm >= TEST_LEVEL for pair in pairs)


def wilcoxon_table(case: Case) -> Table:
    rows: list[list[Cell]] = [
        [pair.first, pair.second, pair.wins, pair.p, pair.p_holm, winner or "neither"]
        for pair, winner in rank_sum_tests(case)
    ]
    caption = (
        f"Two-sided Wilcoxon rank-sum tests of {case.measure} on {case.study}, with Holm's "
        f"correction over this table, at the level {TEST_LEVEL}. A12 is the chance that a run of "
        "the first beats one of the second. Infeasible runs rank last."
    )
    if has_too_few_runs(case):
        caption += " The runs are too few to show a difference: add seeds."
    header = ["First", "Second", "A12", "p", "p (Holm)", "Better"]
    formats = {"A12": ".3f", "p": ".3g", "p (Holm)": ".3g"}
    return Table("wilcoxon", caption, header, rows, formats, keys=2)


def ranks_table(case: Case) -> Table:
    test = statistics.kruskal_wallis([method.scores for method in case.methods])
    runs = len(case.trials)
    subject = f"Kruskal-Wallis ranks of {case.measure} among all {runs} runs on {case.study}"
    return _ranking_table("ranks", [method.name for method in case.methods], test, subject)


def friedman_items(cases: Sequence[Case]) -> Iterator[Table | str]:
    """A Friedman test for each set of methods that ran on several cases."""
    by_methods: dict[frozenset[str], list[Case]] = defaultdict(list)
    for case in cases:
        if len(case.methods) > 1:
            by_methods[frozenset(method.name for method in case.methods)].append(case)
    groups = [group for group in by_methods.values() if len(group) > 1]
    for group in groups:
        medians = [{each.name: np.median(each.scores) for each in case.methods} for case in group]
        names = list(medians[0])
        test = statistics.friedman(np.array([[block[name] for name in names] for block in medians]))
        subject = f"Friedman ranks of the median run in {len(group)} cases"
        table = _ranking_table("friedman", names, test, subject)
        titles = "; ".join(case.title for case in group)
        yield replace(table, caption=f"{table.caption} The cases are {titles}.")
    if by_methods and not groups:
        yield (
            "There is no Friedman test: it needs the same algorithms on at least two studies or "
            "objectives, since equal seeds do not pair runs. Each case has a Kruskal-Wallis test."
        )


def weibull_table(case: Case, fits: Sequence[tuple[Method, Weibull]]) -> Table:
    rows: list[list[Cell]] = [[m.name, len(m.feasible), *astuple(fit)] for m, fit in fits]
    caption = (
        f"Three-parameter Weibull fits to the feasible runs' {case.measure} on {case.study}. "
        "KS is the Kolmogorov-Smirnov distance between the fit and the runs."
    )
    header = ["Algorithm", "Feasible runs", "Shape", "Scale", "Location", "KS"]
    return Table("weibull", caption, header, rows, {"KS": ".3f"})


def effort_table(case: Case) -> Table:
    formats = {"Evaluations": ".0f", "Seconds": ".2f", "Front size": ".1f"}
    header = ["Algorithm", "Population", "Iterations", *formats]
    if not case.multi_objective:
        header.remove("Front size")
    rows = []
    for method in case.methods:
        means = np.mean([(t.evaluations, t.seconds, len(t.front)) for t in method.trials], axis=0)
        sizes = method.group.population, method.group.iterations
        row: list[Cell] = [method.name, *sizes, *means.tolist()]
        rows.append(row[: len(header)])
    caption = f"The effort of a run on {case.study}: means, without compilation."
    return Table("effort", caption, header, rows, formats)


def trials_table(case: Case) -> Table:
    """The numbers behind the statistics, for a user's own tests."""
    metrics = list(METRICS) if case.multi_objective else []
    rows: list[list[Cell]] = [
        [each.name, t.seed, t.feasible, *t.best.tolist(), *map(t.metrics.get, metrics)]
        for each in case.methods
        for t in each.trials
    ]
    titles = [objective_title(name, case.units) for name in case.objectives]
    header = ["Algorithm", "Seed", "Feasible", *titles, *(METRICS[name] for name in metrics)]
    return Table("runs", f"Every run on {case.study}.", header, rows, files_only=True, keys=2)


def _summary_cells(scores: np.ndarray) -> list[Cell]:
    runs, feasible, *figures = astuple(summarise(scores))
    return [runs, feasible, 100 * feasible / runs, *figures]


def _ranking_table(name: str, methods: Sequence[str], test: Ranking, subject: str) -> Table:
    ranked = sorted(zip(methods, test.mean_ranks.tolist(), strict=True), key=lambda pair: pair[1])
    caption = (
        f"{subject}: chi-squared {test.statistic:.4g}, p = {test.p:.3g}. "
        "Rank 1 is best, and infeasible runs rank last."
    )
    return Table(name, caption, ["Algorithm", "Mean rank"], ranked, {"Mean rank": ".2f"})
