"""The result of a run on the terminal."""

from collections.abc import Iterator
from pathlib import Path

from jaxorpd.cli.conditions_view import say_conditions
from jaxorpd.cli.point_view import say_details, say_limits, say_settings, say_study
from jaxorpd.cli.terminal import say, say_table, say_wrapped, signed_percent, significant
from jaxorpd.presentation.condition_text import averaging, by_condition
from jaxorpd.presentation.tables import front_ends, objective_rows, percent_change, with_unit
from jaxorpd.presentation.verdict import where_diverged
from jaxorpd.problem.base import Problem
from jaxorpd.problem.condition_results import condition_results
from jaxorpd.problem.point import Point
from jaxorpd.runs.folder import CONDITIONS_FILE
from jaxorpd.runs.result import Result
from jaxorpd.support.text import counted

_MOST_VIOLATIONS = 20
_MOST_FRONT_POINTS = 12  # Of a larger front, only the ends and the compromise are printed.
_COMPROMISE_RULES = {"fuzzy": "the fuzzy rule", "topsis": "TOPSIS"}


def say_result(result: Result, problem: Problem) -> None:
    """Print a run. Its settings come first, so that the figures and verdict stay on the screen."""
    say_study(problem)
    _say_run(result)
    say("")
    say_settings(problem, result.best, result.initial)
    say("")
    if len(result.objectives) > 1 and result.front:
        _say_front(result)
        say("")
    _say_objectives(result)
    elsewhere = "--json, and in conditions.csv with --out"
    say_conditions(result.best, result.units, result.objectives, elsewhere)
    say("")
    say_details(result.best, result.units)
    if not result.initial.converged:
        say_wrapped(
            f"The network as given does not converge{where_diverged(result.initial)}, so there "
            "are no figures from before."
        )
    elif result.initial.violations:
        say(f"The network as given has {counted(len(result.initial.violations), 'violation')}.")
    if not result.best.feasible:
        say_wrapped(
            "No feasible point was found. This is the search's least-violating one.", "bold red"
        )
    say_limits(problem, result.best, _MOST_VIOLATIONS)
    if result.bound and not result.is_out_of_reach:
        say_wrapped(result.bound_in_words(), "bold")
    if result.interrupted:
        say("Interrupted: this is the best so far, not a finished run.", style="yellow")
    elif not result.best.feasible:
        from jaxorpd.report.advice import run_advice

        say_wrapped(run_advice(result), "bold" if result.is_out_of_reach else None)


def what_files_hold(written: list[Path], best: Point) -> Iterator[str]:
    """Explain the files of a study with conditions, where no one file is the solved network."""
    if CONDITIONS_FILE not in [path.name for path in written]:
        return
    networks = [path.name for path in written if path.stem == "best"]
    for name in networks:
        shared = "the settings that all conditions share"
        changes = "the plan, at its own load" if name == "best.dss" else shared
        yield f"  {name} is the network as given, with {changes}."
        yield "  The tables of its elements are solved for it, and not for a condition."
    settings = " and own settings" if networks and by_condition(best.controls, best) else ""
    yield f"  {CONDITIONS_FILE} has each condition's figures{settings}."


def _say_run(result: Result) -> None:
    engine = "OpenDSS" if result.backend == "opendss" else f"the {result.device.upper()}"
    say("")
    say_wrapped(
        f"Minimised {', '.join(result.objectives)} with {result.algorithm} "
        f"(population {result.population:,}, {counted(result.iterations, 'iteration')}, "
        f"seed {result.seed})."
    )
    say_wrapped(
        f"{counted(result.evaluations, 'evaluation')} in {result.seconds:.2f} s on {engine}, "
        f"after {result.compile_seconds:.1f} s of compiling."
    )


def _say_objectives(result: Result) -> None:
    rows = []
    for name, before, after, change, known, gap in objective_rows(result):
        before_text = significant(before) if result.initial.converged else ""
        best = significant(known) if known is not None and result.objectives == (name,) else ""
        row = [with_unit(name, result.units[name]), before_text, significant(after)]
        rows.append([*row, signed_percent(change), best, signed_percent(gap)])
    after_heading = "compromise" if len(result.objectives) > 1 and result.front else "after"
    say_table(["objective", "before", after_heading, "change", "best known", "gap"], rows)
    if condition_results(result.best):
        say_wrapped(averaging(result.best))
    if unpolished := result.unpolished:
        values = ", ".join(
            f"{name} {significant(unpolished.objectives[name])} {result.units[name]}".strip()
            for name in result.objectives
        )
        say_wrapped(f"Unpolished: {values}{'' if unpolished.feasible else ' (infeasible)'}.")


def _say_front(result: Result) -> None:
    def row(label: str, point: Point, least: str = "") -> list[str]:
        values = [significant(point.objectives[name]) for name in result.objectives]
        known = result.best_known.get(least)
        gap = signed_percent(percent_change(known, point.objectives.get(least)))
        return [label, *values, significant(known) if known else "", gap]

    ends = front_ends(result)
    rows = [row(f"least {name}", end, name) for name, end in ends.items()]
    rows.append(row("compromise", result.best))
    if len(result.front) <= _MOST_FRONT_POINTS:
        named = [*ends.values(), result.best]
        rows += [row(f"point {k}", p) for k, p in enumerate(result.front, 1) if p not in named]
    rule = _COMPROMISE_RULES.get(result.settings.get("compromise", ""))
    chosen = f"; {rule} picks the compromise" if rule else ""
    say(f"The front has {counted(len(result.front), 'feasible point')}{chosen}.")
    headings = [with_unit(name, result.units[name]) for name in result.objectives]
    say_table(["", *headings, "best known", "gap"], rows)
