"""The report of one run."""

from jaxorpd.presentation.tables import front_ends
from jaxorpd.presentation.verdict import is_qualified, verdict
from jaxorpd.problem.condition_results import condition_results
from jaxorpd.report.advice import run_advice
from jaxorpd.report.content import Cell, Report, Section, Table
from jaxorpd.report.figures.front import Front, front_charts
from jaxorpd.report.figures.history import history_charts
from jaxorpd.report.pages.point import condition_items, objectives_table, point_items
from jaxorpd.report.stored import StoredRun, objective_title, setting_text
from jaxorpd.runs.result import Result


def run_report(run: StoredRun) -> Report:
    result = run.result
    multi_objective = len(result.objectives) > 1
    subject = "the compromise" if multi_objective else "the best point"
    warnings = ["This run was interrupted."] if result.interrupted else []
    if not result.best.feasible:
        subject = "the least-violating point (infeasible)"
        warnings.append("No feasible point was found. This report shows the least-violating one.")
        if condition_results(result.best):
            warnings.append(verdict(result.best))
        warnings.append(run_advice(result, is_study=bool(run.summary)))
    elif is_qualified(result.best):
        warnings.append(verdict(result.best))
    about = [run.title] if run.title else []
    has_bound = result.bound or (result.known_bound and "loss" in result.objectives)
    proven = [result.bound_in_words()] if has_bound and not result.is_out_of_reach else []
    sections = [Section("Result", [*about, objectives_table(result, subject), *proven])]
    if multi_objective and result.front:
        name = f"Pareto front of {result.algorithm} on {result.study}"
        front = Front("Front", result, style_index=0)
        charts = front_charts([front], name, surfaced=front)
        sections.append(Section("Pareto front", [*charts, _front_table(result)]))
    elif multi_objective:
        sections.append(Section("Pareto front", ["There is no front: no point is feasible."]))
    sections += [
        Section("Conditions", list(condition_items(result, subject))),
        Section("Convergence", list(history_charts(result))),
        Section("Voltages and controls", list(point_items(run, subject))),
        Section("How it was run", [*run.summary, _settings_table(run)]),
    ]
    title = f"{result.study}: {', '.join(result.objectives)} by {result.algorithm}"
    return Report(title, [section for section in sections if section.items], warnings)


def _front_table(result: Result) -> Table:
    points = {f"Least {name}": point for name, point in front_ends(result).items()}
    points["Compromise"] = result.best
    rows: list[list[Cell]] = [[name, *point.objectives.values()] for name, point in points.items()]
    header = ["Point", *(objective_title(name, result.units) for name in result.best.objectives)]
    caption = f"The ends of the front of {len(result.front)} points, and the compromise."
    return Table("front-ends", caption, header, rows)


def _settings_table(run: StoredRun) -> Table:
    result = run.result
    facts = [  # This is no dict, since a user's parameter may have any of these names.
        ("algorithm", result.algorithm),
        ("population", result.population),
        ("iterations", result.iterations),
        ("seed", result.seed),
        *((name, setting_text(value, exact=True)) for name, value in result.settings.items()),
        ("evaluations", result.evaluations),
        ("seconds, without compiling", result.seconds),
        ("device", result.device),
        ("back end", result.backend),
        *((f"{name} version", run.versions.get(name, "")) for name in ("jaxorpd", "jax")),
    ]
    rows = [[name, setting_text(value)] for name, value in facts]
    return Table("settings", "The settings of this run.", ["Setting", "Value"], rows)
