"""The report of a sweep."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from jaxorpd.analysis.statistics import fit_weibull
from jaxorpd.problem.bound import in_words, is_out_of_reach
from jaxorpd.report.advice import case_advice
from jaxorpd.report.cases import Case, read_cases
from jaxorpd.report.content import Cell, Chart, Report, Section, Table
from jaxorpd.report.figures import case_charts
from jaxorpd.report.figures.front import Front, front_charts
from jaxorpd.report.pages.paper import paper_section
from jaxorpd.report.pages.point import condition_items, objectives_table, point_items
from jaxorpd.report.stored import StoredRun
from jaxorpd.report.tables import case_tables, comparison
from jaxorpd.runs.record import load_result
from jaxorpd.sweeps.store import Failure, Manifest


def sweep_report(folder: Path) -> Report:
    manifest = Manifest.read(folder)
    cases, failures = read_cases(folder, manifest), manifest.failures(folder)
    overview: list[Chart | Table | str] = [f"{why}." for why in manifest.skipped]
    overview += [_overview_table(cases)] if cases else []
    overview += [_failures_table(failures)] if failures else []
    overview += [*comparison.versus_tables(cases), *case_tables.friedman_items(cases)]
    sections = [Section("Overview", overview)]
    if manifest.paper:
        sections.append(paper_section(manifest.paper, cases))
    for case in cases:
        prefix = "-".join([case.study, *case.objectives])
        sections.append(Section(case.title, list(_case_items(case)), prefix))

    planned = sum(len(group.seeds) for group in manifest.groups)
    finished = sum(len(case.trials) for case in cases)
    warnings = []
    if failures:
        warnings.append(f"{len(failures)} of {planned} runs failed, and are in no figure here.")
    if waiting := planned - finished - len(failures):
        warnings.append(f"{waiting} of {planned} runs have not been run yet.")
    if failing := [case.title for case in cases if case_advice(case)]:
        warnings.append(
            f"Few runs of some algorithms are feasible on {'; '.join(failing)}. The case's section "
            "begins with what would help."
        )
    return Report(manifest.title or "Sweep", sections, warnings)


def _case_items(case: Case) -> Iterator[Chart | Table | str]:
    any_feasible = any(method.feasible for method in case.methods)
    best = StoredRun.read(case.best_run()[1].file)
    if advice := case_advice(case):
        yield advice
    yield comparison.summary_table(case)
    yield case_tables.statistics_table(case)
    bound = None if is_out_of_reach(case.bound) else case.bound  # The advice has said that already.
    if bound and ("loss" in case.objectives or bound["infeasible"]):
        yield in_words(bound, case.least_loss(), "The least loss of these runs")
    if case.multi_objective and any_feasible:
        yield case_tables.metrics_table(case)
        yield from _fronts(case)
    yield from case_charts.convergence_charts(case)
    if any_feasible:
        yield case_charts.box_chart(case)
        if not case.multi_objective:
            yield from case_charts.gap_charts(case)
    else:
        others = "and no figure of the gap"
        if case.multi_objective:
            others = "no front and no front metrics"
        yield f"There is no box plot, {others}: no run is feasible."
    if len(case.methods) > 1:
        yield case_tables.wilcoxon_table(case)
        yield case_tables.ranks_table(case)
    yield from case_charts.size_charts(case) if case.multi_objective else _weibull_items(case)
    yield comparison.solutions_table(case, best)
    yield comparison.parameters_table(case)
    yield case_tables.effort_table(case)
    yield case_tables.trials_table(case)
    yield from _best_run_items(case, best)


def _fronts(case: Case) -> Iterator[Chart]:
    fronts, scores = [], []
    for method in case.methods:
        if runs := sorted(method.feasible, key=lambda trial: trial.score):
            median = runs[len(runs) // 2]
            fronts.append(Front(method.name, load_result(median.file), method.style_index))
            scores.append(median.score)
    subject = f"The front of each algorithm's median feasible run by hypervolume on {case.study}"
    return front_charts(fronts, subject, surfaced=fronts[int(np.argmin(scores))])


def _weibull_items(case: Case) -> Iterator[Chart | Table | str]:
    attempts = [(method, fit_weibull(method.scores)) for method in case.methods]
    if fits := [(method, fit) for method, fit in attempts if fit]:
        yield case_charts.weibull_chart(case, fits)
        yield case_tables.weibull_table(case, fits)
    if unfitted := [method.name for method, fit in attempts if not fit]:
        yield (
            f"There is no Weibull fit for {'; '.join(unfitted)}: it needs five feasible runs, "
            "with three different results."
        )


def _best_run_items(case: Case, run: StoredRun) -> Iterator[Chart | Table | str]:
    method, trial = case.best_run()
    which = "the best run's compromise" if case.multi_objective else "the best run's point"
    which = which if trial.feasible else "the least-violating point (infeasible)"
    subject = f"{which} on {case.study} ({method.name}, seed {trial.seed})"
    yield objectives_table(run.result, subject)
    yield from condition_items(run.result, subject)
    yield from point_items(run, subject)


def _overview_table(cases: Sequence[Case]) -> Table:
    rows: list[list[Cell]] = []
    for case in cases:
        for method in case.methods:
            sign = -1 if case.multi_objective else 1  # A score is minus the hypervolume.
            scores = method.scores[np.isfinite(method.scores)]
            middle = [sign * float(f(scores)) if len(scores) else None for f in (np.min, np.median)]
            names = [case.study, "+".join(case.objectives), method.name]
            rows.append([*names, len(method.trials), len(scores), case.measure, *middle])
    header = ["Study", "Objectives", "Algorithm", "Runs", "Feasible", "Measure", "Best", "Median"]
    caption = "All cases. The figures are over the feasible runs."
    return Table("overview", caption, header, rows, keys=3)


def _failures_table(failures: Sequence[Failure]) -> Table:
    rows: list[list[Cell]] = [
        [f.group.study, "+".join(f.group.objectives), f.group.algorithm, f.seed, f.cause]
        for f in failures
    ]
    header = ["Study", "Objectives", "Algorithm", "Seed", "Cause"]
    return Table("failures", "The runs that failed.", header, rows)
