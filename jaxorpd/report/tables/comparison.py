"""The tables that a paper on a new algorithm prints."""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxorpd.analysis.statistics import summarise
from jaxorpd.report.cases import Case, Entrant
from jaxorpd.report.content import Cell, Outcome, Spread, Table
from jaxorpd.report.stored import StoredRun, control_cell, range_cells, setting_text, titled
from jaxorpd.report.tables.case_tables import SIGNIFICANCE, has_too_few_runs, rank_sum_tests
from jaxorpd.report.tables.formats import shown

_HASH_DIGITS = 12
_EQUAL_BUDGETS = 1.1  # a ratio; whole iterations rarely fill a budget exactly


def summary_table(case: Case) -> Table:
    """A mean over a few lucky runs would beat one over all, so it is never the bold one."""
    sign = -1 if case.several else 1
    summaries = [summarise(entrant.scores) for entrant in case.entrants]
    shares = [each.feasible / each.runs for each in summaries]
    reliable = [share == max(shares) for share in shares]
    rows: list[list[Cell]] = []
    for entrant, each in zip(case.entrants, summaries, strict=True):
        mean, best, worst = (v and sign * v for v in (each.mean, each.best, each.worst))
        rows.append([entrant.name, each.runs, each.feasible, Spread(mean, each.sd), best, worst])
    columns = {
        3: [
            each.mean if counts else None for each, counts in zip(summaries, reliable, strict=True)
        ],
        4: [each.best for each in summaries],
        5: [s.worst if counts else None for s, counts in zip(summaries, reliable, strict=True)],
    }
    bold = {(row, k) for k, scores in columns.items() for row in _least(scores)}
    measure = "Hypervolume" if case.several else titled(case.objectives[0], case.units)
    caption = f"{measure} on {case.study}, over the feasible runs."
    caption += " The best of each column is in bold." * bool(bold)
    if bold and not all(reliable):
        caption += " For mean and worst, only the algorithms that are most often feasible compete."
    caption += _unequal_terms([case])
    header = ["Algorithm", "Runs", "Feasible", "Mean ± SD", "Best", "Worst"]
    return Table("summary", caption, header, rows, bold=bold)


def solutions_table(case: Case, run: StoredRun) -> Table:
    """``run`` is any of the case's, for its controls and the study as given."""
    trials = [entrant.best_trial for entrant in case.entrants]
    points = [run.result.initial, *(trial.point for trial in trials)]
    rows: list[list[Cell]] = [
        [c["name"], *range_cells(c), *(control_cell(point, c["name"]) for point in points)]
        for c in run.controls
    ]
    header = ["Control", "Unit", "Min", "Max", "Before", *(each.name for each in case.entrants)]
    bold = set()
    for name, unit in case.units.items():
        values = [point.objectives.get(name) for point in points]
        if case.objectives == (name,):
            scores = [trial.score if trial.feasible else None for trial in trials]
            bold = {(len(rows), header.index("Before") + 1 + k) for k in _least(scores)}
        rows.append([titled(name, {}), unit, "", "", *values])
    rows.append(["Feasible", "", "", "", *(point.feasible for point in points)])
    rows.append(["Seed", "", "", "", "", *(trial.seed for trial in trials)])
    which = "compromise of each algorithm's best run by hypervolume"
    caption = f"The {which if case.several else 'best run of each algorithm'} on {case.study}."
    if not all(trial.feasible for trial in trials):
        caption += " Where no run is feasible, it is the least-violating one."
    caption += " As given, the power flow does not converge." * (not points[0].converged)
    caption += _unequal_terms([case])
    foot = len(rows) - len(run.controls)
    return Table("solutions", caption, header, rows, bold=bold, keys=2, foot=foot)


def parameters_table(case: Case) -> Table:
    rows: list[list[Cell]] = [
        [each.name, each.group.population, each.group.iterations, _parameters(each)]
        for each in case.entrants
    ]
    header = ["Algorithm", "Population", "Iterations", "Parameters"]
    return Table("parameters", f"The parameters of each algorithm on {case.study}.", header, rows)


def versus_tables(cases: Sequence[Case]) -> Iterator[Table]:
    """For each of the user's own algorithms; without one, for the first that the sweep lists."""
    contested = [case for case in cases if case.entrants[1:]]
    entrants = [entrant for case in contested for entrant in case.entrants]
    subjects = [entrant for entrant in entrants if entrant.is_own] or entrants[:1]
    outcomes = [_outcomes(case) for case in contested]
    undecidable = [case.title for case in contested if has_too_few_runs(case)]
    for name in dict.fromkeys(entrant.name for entrant in subjects):
        met = {c.title: o[name] for c, o in zip(contested, outcomes, strict=True) if name in o}
        rows: list[list[Cell]] = []
        for rival in dict.fromkeys(rival for each in met.values() for rival in each):
            signs = [each.get(rival, "") for each in met.values()]
            rows.append([rival, *signs, *(signs.count(outcome) for outcome in Outcome)])
        caption = (
            f"{name} against each other algorithm: significantly better (+), not significantly "
            "different (=) or significantly worse (−), by the two-sided Wilcoxon rank-sum test at "
            f"the level {SIGNIFICANCE}, with Holm's correction over all pairs of a case. "
            "Infeasible runs rank last."
        )
        if few := "; ".join(title for title in met if title in undecidable):
            caption += f" The runs on {few} are too few to show a difference: add seeds."
        caption += _unequal_terms([case for case in contested if case.title in met])
        header = ["Against", *met, "Better (+)", "Same (=)", "Worse (−)"]
        yield Table(f"versus-{name}", caption, header, rows)


def _unequal_terms(cases: Sequence[Case]) -> str:
    """Sentences for a caption, since a table is read without the one on effort beside it."""
    text = ""
    if names := dict.fromkeys(e.name for case in cases for e in case.entrants if e.polished):
        text += f" A polish with gradients ends the runs of {'; '.join(names)}."
    spent = [[np.mean([t.evaluations for t in e.trials]) for e in case.entrants] for case in cases]
    if (ratio := max(max(each) / min(each) for each in spent)) > _EQUAL_BUDGETS:
        text += f" The algorithms' evaluations differ by a factor of up to {ratio:,.1f}."
    return text


def _outcomes(case: Case) -> dict[str, dict[str, Outcome]]:
    """How each entrant fares against each other."""
    outcomes = {
        one.name: {other.name: Outcome.SAME for other in case.entrants if other is not one}
        for one in case.entrants
    }
    for pair, winner in rank_sum_tests(case):
        if winner is not None:
            loser = pair.second if winner == pair.first else pair.first
            outcomes[winner][loser], outcomes[loser][winner] = Outcome.BETTER, Outcome.WORSE
    return outcomes


def _least(scores: Sequence[float | None]) -> list[int]:
    """The places of the least score, and of those that print the same. One alone is no contest."""
    known = [score for score in scores if score is not None and np.isfinite(score)]
    if not known or len(scores) < 2:
        return []
    return [k for k, score in enumerate(scores) if shown(score) == shown(min(known))]


def _parameters(entrant: Entrant) -> str:
    settings = {name: value for name, value in entrant.settings.items() if value is not None}
    if "source_hash" in settings:
        settings["source_hash"] = str(settings["source_hash"])[:_HASH_DIGITS]
    listed = [f"{name} = {setting_text(value, exact=True)}" for name, value in settings.items()]
    return ", ".join(listed + ["polished"] * entrant.polished) or "none"
