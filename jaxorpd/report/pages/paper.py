"""What a paper prints, beside what its vectors recompute to and what our runs give."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from jaxorpd.analysis.statistics import summarise
from jaxorpd.problem.point import Point
from jaxorpd.published.audit import audit
from jaxorpd.published.papers import printed_figures, printed_vectors
from jaxorpd.report.cases import Case, Method
from jaxorpd.report.content import Axis, Cell, Chart, Layer, Panel, Section, Series, Style, Table
from jaxorpd.report.figures.styles import point_style
from jaxorpd.report.stored import objective_title
from jaxorpd.report.tables.case_tables import METRICS
from jaxorpd.runs.load import load
from jaxorpd.support.errors import Notice

Printed = Mapping[str, Any]  # an entry of a paper's printed.toml
Vectors = Mapping[str, Mapping[str, Point]]  # recomputed, by study and label


def paper_section(paper: str, cases: Sequence[Case]) -> Section:
    """The section that compares with a paper, for those of its studies that the sweep has run."""
    printed = printed_figures(paper)
    units = {case.study: case.units for case in cases}
    entries = {
        kind: [entry for entry in printed.get(kind, ()) if entry["study"] in units]
        for kind in ("claims", "statistics", "means", "base_cases", "quoted")
    }
    files = printed_vectors(paper)
    vectors = {study: _recomputed(study, files[study]) for study in units if study in files}
    tables = [
        _claims_table(entries["claims"], cases, vectors),
        _statistics_table(entries["statistics"], cases),
        _means_table(entries["means"], cases),
        _base_table(entries["base_cases"], units),
        _quoted_table(entries["quoted"]),
    ]
    items: list[Chart | Table | str] = [f"The printed figures are from {printed['citation']}."]
    items += [*printed["notes"], *(table for table in tables if table.rows)]
    for study, points in vectors.items():
        items += _vector_items(study, points, units[study])
    return Section("Beside the paper", items, prefix="paper")


def _recomputed(study: str, table: Any) -> dict[str, Point]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", Notice)  # The paper's notes say how its units are read.
        return {point.details["label"]: point for point in audit(study, table)}


def _matching_methods(
    entry: Printed, objectives: Sequence[str] | None, cases: Sequence[Case]
) -> Iterator[tuple[Case, Method]]:
    for case in cases:
        if case.study == entry["study"] and objectives in (None, list(case.objectives)):
            yield from ((case, e) for e in case.methods if e.group.algorithm == entry["algorithm"])


def _claims_table(claims: Sequence[Printed], cases: Sequence[Case], vectors: Vectors) -> Table:
    rows: list[list[Cell]] = []
    for claim in claims:
        point = vectors[claim["study"]][claim["vector"]] if "vector" in claim else None
        least = claim["kind"] == "least"
        for case, method in _matching_methods(claim, claim["objectives"], cases):
            for name, value in claim["values"].items():
                column = case.objectives.index(name)
                ends = [t.front[:, column].min(initial=np.inf) for t in method.trials]
                ours = summarise(np.array(ends) if least else method.values(column))
                row: list[Cell] = [case.study, method.name, f"{claim['kind']} {name}", float(value)]
                row += [point.objectives[name], point.feasible] if point else [None, None]
                row += [ours.best if least else None, ours.median, f"{ours.feasible}/{ours.runs}"]
                bound = case.bound["loss"] if case.bound and name == "loss" else None
                rows.append([*row, case.best_known.get(name) if least else None, bound])
    header = ["Study", "Method", "Figure", "Claimed", "Recomputed", "Vector feasible"]
    header += ["Our best", "Our median", "Feasible runs", "Best known", "Proven bound"]
    caption = (
        "What the paper claims, what the vector that it prints with that claim recomputes to, what "
        "our implementation of its method gets in its feasible runs, the best known value, and the "
        "loss that no setting within our study's limits can beat."
    )
    return Table("comparison", caption, header, rows)


def _statistics_table(entries: Sequence[Printed], cases: Sequence[Case]) -> Table:
    rows: list[list[Cell]] = []
    for entry in entries:
        for case, method in _matching_methods(entry, [entry["objective"]], cases):
            names = [case.study, objective_title(entry["objective"], case.units)]
            printed = [entry[name] for name in ("best", "worst", "mean", "sd")]
            rows.append([*names, f"Table {entry['table']}", entry["runs"], None, *printed])
            s = summarise(method.scores)
            rows.append([*names, "ours", s.runs, s.feasible, s.best, s.worst, s.mean, s.sd])
    header = ["Study", "Objective", "Source", "Runs", "Feasible", "Best", "Worst", "Mean", "SD"]
    caption = "The paper's statistics over trials, and ours over the feasible runs."
    return Table("statistics", caption, header, rows)


def _means_table(entries: Sequence[Printed], cases: Sequence[Case]) -> Table:
    rows: list[list[Cell]] = []
    metrics = ["spacing", "pure_diversity", "gd"]
    for entry in entries:
        for case, method in _matching_methods(entry, None, cases):
            if case.multi_objective:
                ours = [summarise(method.metric(name)).mean for name in metrics]
                ours.append(float(np.mean([trial.seconds for trial in method.trials])))
                printed = map(entry["values"].get, [*metrics, "seconds"])
                rows += [[method.name, "paper", *printed], [method.name, "ours", *ours]]
    header = ["Method", "Source", *(METRICS[name] for name in metrics), "Seconds"]
    caption = "The paper's mean front metrics and time for a run, and ours."
    return Table("metrics", caption, header, rows, {"Seconds": ".1f"})


def _base_table(entries: Sequence[Printed], units: Mapping[str, dict[str, str]]) -> Table:
    rows: list[list[Cell]] = []
    for entry in entries:
        study = entry["study"]
        (point,) = audit(load(study))
        for name, value in entry["values"].items():
            title = objective_title(name, units[study])
            rows.append([study, title, entry["table"], value, point.objectives[name]])
    header = ["Study", "Objective", "Table", "Printed", "Ours"]
    return Table("base-cases", "The networks before optimisation.", header, rows)


def _quoted_table(entries: Sequence[Printed]) -> Table:
    names = list(dict.fromkeys(name for entry in entries for name in entry["values"]))
    rows = [[e["study"], e["method"], e["table"], *map(e["values"].get, names)] for e in entries]
    caption = "Other methods' figures as the paper quotes them, without vectors."
    return Table("quoted", caption, ["Study", "Method", "Table", *names], rows)


def _vector_items(
    study: str, points: Mapping[str, Point], units: dict[str, str]
) -> Iterator[Chart | Table]:
    names = list(next(iter(points.values())).objectives)
    claims = {label: point.details.get("claimed", {}) for label, point in points.items()}
    rows: list[list[Cell]] = []
    for label, point in points.items():
        pairs = [(claims[label].get(name), point.objectives[name]) for name in names]
        figures = [figure for pair in pairs for figure in pair]
        rows.append([label, *figures, point.feasible, len(point.violations)])
    header = [f"{name} {source}" for name in names for source in ("claimed", "recomputed")]
    feasible = sum(point.feasible for point in points.values())
    caption = f"The {len(points)} vectors printed for {study}, of which {feasible} are feasible."
    yield Table(f"{study}-vectors", caption, ["Vector", *header, "Feasible", "Violations"], rows)
    if any("loss" in each for each in claims.values()):
        caption = f"The loss claimed for each vector printed for {study}, and recomputed."
        yield Chart(f"{study}-vectors", caption, [_loss_panel(points, units["loss"])], height=2.8)


def _loss_panel(points: Mapping[str, Point], unit: str) -> Panel:
    losses = {
        label: (point.details["claimed"]["loss"], point.objectives["loss"])
        for label, point in points.items()
    }
    everything = np.array(list(losses.values()), float)
    ends = [np.nanmin(everything), np.nanmax(everything)]
    layers: list[Layer] = [Series(ends, ends, Style(dash="dot", width=0.9), "Equal")]
    for number, (name, feasible) in enumerate({"Feasible": True, "Infeasible": False}.items()):
        if labels := [label for label, point in points.items() if point.feasible == feasible]:
            x, y = np.array([losses[label] for label in labels], float).T
            layers.append(Series(x, y, point_style(number), name, hover=labels))
    return Panel(Axis(f"Claimed loss ({unit})"), Axis(f"Recomputed loss ({unit})"), layers)
