"""The tables that a paper on a new algorithm prints."""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxorpd.analysis.statistics import summarise
from jaxorpd.presentation.labels import objective_label
from jaxorpd.report.cases import Case, Method
from jaxorpd.report.content import Cell, MeanAndSd, Significance, Table
from jaxorpd.report.stored import StoredRun, control_row, objective_title, setting_text
from jaxorpd.report.tables.case_tables import TEST_LEVEL, has_too_few_runs, rank_sum_tests
from jaxorpd.report.tables.formats import cell_text

_HASH_DIGITS = 12
_EQUAL_BUDGETS = 1.1  # a ratio; whole iterations rarely fill a budget exactly


def summary_table(case: Case) -> Table:
    """Each method's mean, best and worst run, with the best of each column in bold."""
    sign = -1 if case.multi_objective else 1  # A score is minus the hypervolume.
    summaries = [summarise(method.scores) for method in case.methods]
    rows: list[list[Cell]] = []
    for method, each in zip(case.methods, summaries, strict=True):
        mean, best, worst = (sign * v if v else v for v in (each.mean, each.best, each.worst))
        rows.append([method.name, each.runs, each.feasible, MeanAndSd(mean, each.sd), best, worst])
    # A mean over a few feasible runs would beat one over all, so only the most reliable compete.
    top_share = max(each.feasible / each.runs for each in summaries)
    reliable = [each if each.feasible / each.runs == top_share else None for each in summaries]
    scores_by_column = {
        3: [each.mean if each else None for each in reliable],
        4: [each.best for each in summaries],
        5: [each.worst if each else None for each in reliable],
    }
    bold = {(row, k) for k, scores in scores_by_column.items() for row in _least(scores)}
    measure = "Hypervolume" if case.multi_objective else objective_title(case.measure, case.units)
    caption = f"{measure} on {case.study}, over the feasible runs."
    if bold:
        caption += " The best of each column is in bold."
    if bold and not all(reliable):
        caption += " For mean and worst, only the algorithms that are most often feasible compete."
    header = ["Algorithm", "Runs", "Feasible", "Mean ± SD", "Best", "Worst"]
    return Table("summary", caption + _effort_caveats([case]), header, rows, bold=bold)


def solutions_table(case: Case, run: StoredRun) -> Table:
    """Each method's best settings. Any ``run`` of the case gives the ranges and the start."""
    trials = [method.best_trial for method in case.methods]
    points = [run.result.initial, *(trial.point for trial in trials)]
    rows = [control_row(control, points) for control in run.controls]
    header = ["Control", "Unit", "Min", "Max", "Before", *(each.name for each in case.methods)]
    bold = set()
    for name, unit in case.units.items():
        values = [point.objectives.get(name) for point in points]
        if case.objectives == (name,):
            scores = [trial.score if trial.feasible else None for trial in trials]
            bold = {(len(rows), header.index("Before") + 1 + k) for k in _least(scores)}
        rows.append([objective_label(name), unit, "", "", *values])
    rows.append(["Feasible", "", "", "", *(point.feasible for point in points)])
    rows.append(["Seed", "", "", "", "", *(trial.seed for trial in trials)])
    which = "compromise of each algorithm's best run by hypervolume"
    which = which if case.multi_objective else "best run of each algorithm"
    caption = f"The {which} on {case.study}."
    if not all(trial.feasible for trial in trials):
        caption += " Where no run is feasible, it is the least-violating one."
    if not run.result.initial.converged:
        caption += " As given, the power flow does not converge."
    caption += _effort_caveats([case])
    foot = len(rows) - len(run.controls)
    return Table("solutions", caption, header, rows, bold=bold, keys=2, foot=foot)


def parameters_table(case: Case) -> Table:
    rows: list[list[Cell]] = [
        [each.name, each.group.population, each.group.iterations, _parameters(each)]
        for each in case.methods
    ]
    header = ["Algorithm", "Population", "Iterations", "Parameters"]
    return Table("parameters", f"The parameters of each algorithm on {case.study}.", header, rows)


def versus_tables(cases: Sequence[Case]) -> Iterator[Table]:
    """A table of wins and losses for each of the user's algorithms, or else the sweep's first."""
    compared = [case for case in cases if len(case.methods) > 1]
    methods = [method for case in compared for method in case.methods]
    # Only an algorithm from the user's own file is stored with the hash of its source.
    subjects = [method for method in methods if "source_hash" in method.settings] or methods[:1]
    outcomes = [_significance(case) for case in compared]
    undecidable = [case.title for case in compared if has_too_few_runs(case)]
    for name in dict.fromkeys(method.name for method in subjects):
        by_case = {c.title: o[name] for c, o in zip(compared, outcomes, strict=True) if name in o}
        rows: list[list[Cell]] = []
        for other in dict.fromkeys(other for each in by_case.values() for other in each):
            signs = [each.get(other, "") for each in by_case.values()]
            rows.append([other, *signs, *(signs.count(outcome) for outcome in Significance)])
        caption = (
            f"{name} against each other algorithm: significantly better (+), not significantly "
            "different (=) or significantly worse (−), by the two-sided Wilcoxon rank-sum test at "
            f"the level {TEST_LEVEL}, with Holm's correction over all pairs of a case. "
            "Infeasible runs rank last."
        )
        if few := "; ".join(title for title in by_case if title in undecidable):
            caption += f" The runs on {few} are too few to show a difference: add seeds."
        caption += _effort_caveats([case for case in compared if case.title in by_case])
        header = ["Against", *by_case, "Better (+)", "Same (=)", "Worse (−)"]
        yield Table(f"versus-{name}", caption, header, rows)


def _effort_caveats(cases: Sequence[Case]) -> str:
    """Sentences for a caption on unequal effort, since a table may be printed by itself."""
    text = ""
    if names := dict.fromkeys(e.name for case in cases for e in case.methods if e.polished):
        text += f" A polish with gradients ends the runs of {'; '.join(names)}."
    spent = [[np.mean([t.evaluations for t in e.trials]) for e in case.methods] for case in cases]
    if (ratio := max(max(each) / min(each) for each in spent)) > _EQUAL_BUDGETS:
        text += f" The algorithms' evaluations differ by a factor of up to {ratio:,.1f}."
    return text


def _significance(case: Case) -> dict[str, dict[str, Significance]]:
    """Whether each method is significantly better or worse than each other one."""
    outcomes = {
        one.name: {other.name: Significance.SAME for other in case.methods if other is not one}
        for one in case.methods
    }
    for pair, winner in rank_sum_tests(case):
        if winner is not None:
            loser = pair.second if winner == pair.first else pair.first
            outcomes[winner][loser] = Significance.BETTER
            outcomes[loser][winner] = Significance.WORSE
    return outcomes


def _least(scores: Sequence[float | None]) -> list[int]:
    """The indices of the least score, and of those that print the same. Empty for one method."""
    known = [score for score in scores if score is not None and np.isfinite(score)]
    if not known or len(scores) < 2:
        return []
    return [k for k, score in enumerate(scores) if cell_text(score) == cell_text(min(known))]


def _parameters(method: Method) -> str:
    settings = {name: value for name, value in method.settings.items() if value is not None}
    if "source_hash" in settings:
        settings["source_hash"] = str(settings["source_hash"])[:_HASH_DIGITS]
    listed = [f"{name} = {setting_text(value, exact=True)}" for name, value in settings.items()]
    return ", ".join([*listed, "polished"] if method.polished else listed) or "none"
