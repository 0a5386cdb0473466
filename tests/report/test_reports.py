import csv
import json
import subprocess
import sys

import numpy as np
import pandas
import pytest

from command_line import refusal, run
from jaxorpd.report.content import Chart, Report, Rule, Section, Series, Table
from jaxorpd.report.figures import print_figures
from jaxorpd.report.pages.run import run_report
from jaxorpd.report.pages.sweep import sweep_report
from jaxorpd.report.publish import publish
from jaxorpd.report.stored import StoredRun
from jaxorpd.report.tables import formats as tables
from reporting import edit_runs, item, make_infeasible, rows


def test_the_statistics_are_those_of_the_table_of_runs(sample_report):
    runs = pandas.read_csv(sample_report.parent / "runs.csv").query("objectives == 'loss'")
    expected = runs.groupby("algorithm", sort=False)["loss"].agg(["min", "max", "mean", "std"])
    found = pandas.read_csv(sample_report.parent / "tables" / "ieee30_19-loss-statistics.csv")
    assert found[["Best", "Worst", "Mean", "SD"]].to_numpy() == pytest.approx(expected.to_numpy())
    gaps = 100 * (expected["min"].to_numpy() / 4.53094 - 1)
    assert found["Best gap (%)"].tolist() == pytest.approx(gaps, abs=1e-3)


def test_each_figure_and_table_is_a_file_too(sample_report):
    figures = {path.name for path in sample_report.parent.glob("figures/*")}
    single = ["convergence", "box-plot", "weibull", "voltage-profile", "controls"]
    names = [*single, *(f"vd-lindex-{name}" for name in ("front", "front-3d", "archive-size"))]
    assert {f"ieee30_19-loss-{n}.{kind}" for n in names for kind in ("pdf", "png")} <= figures
    for path in sample_report.parent.glob("figures/*.pdf"):
        assert b"/Type3" not in path.read_bytes()
    for name in ("statistics", "wilcoxon", "ranks", "weibull", "vd-lindex-metrics"):
        path = sample_report.parent / "tables" / f"ieee30_19-loss-{name}.csv"
        records = list(csv.reader(path.read_text("utf-8").splitlines()))
        assert path.with_suffix(".tex").read_text("utf-8").count("\\\\\n") == len(records)


def test_infeasible_runs_are_counted_and_ranked_last_but_never_averaged(sample):
    edit_runs(sample, "apopso", make_infeasible)
    edit_runs(sample, "pso", make_infeasible, seeds=[0])
    edit_runs(sample, "nsga2", make_infeasible, seeds=[0])
    report = sweep_report(sample)
    pso, apopso = rows(item(report, Table, "statistics"))
    assert (pso["Runs"], pso["Feasible"], pso["Feasible (%)"], pso["Best"] > 4) == (5, 4, 80, True)
    assert (apopso["Runs"], apopso["Feasible"], apopso["Mean"]) == (5, 0, None)
    assert item(report, Table, "ranks").rows == [("pso", 3.5), ("apopso", 7.5)]
    assert item(report, Table, "wilcoxon").rows[0][2] == pytest.approx(0.9)
    assert item(report, Chart, "box-plot").panels[0].y.names == ["pso (4/5)", "apopso (0/5)"]
    volume = rows(item(report, Table, "metrics"))[0]
    assert (volume["Runs"], volume["Feasible"], volume["Best"]) == (2, 1, pytest.approx(1))


def test_a_sweep_with_nothing_feasible_says_so(sample):
    for algorithm in ("pso", "apopso", "nsga2"):
        edit_runs(sample, algorithm, make_infeasible)
    report = sweep_report(sample)
    assert "least-violating" in item(report, Table, "violations", "lindex").caption
    assert print_figures.render(item(report, Chart, "feasible-share"))["png"]


def test_an_unpolished_figure_stands_beside_the_polished_one(sample):
    def polish(record):
        record["unpolished"] = json.loads(json.dumps(record["best"]))
        record["best"]["objectives"]["loss"] = 4.531
        record["evaluations"] = 10**6

    raw = rows(item(sweep_report(sample), Table, "statistics"))[0]
    edit_runs(sample, "pso", polish)
    polished, unpolished, _ = rows(item(sweep_report(sample), Table, "statistics"))
    assert (polished["Worst"], unpolished) == (4.531, raw | {"Algorithm": "pso, unpolished"})
    caption = item(sweep_report(sample), Table, "summary").caption
    assert "ends the runs of pso. The algorithms' evaluations differ by a factor" in caption
    end = item(sweep_report(sample), Chart, "convergence").panels[0].layers[2]
    assert (end.label, list(end.x), list(end.y)) == ("pso, polished", [10**6], [4.531])


def test_the_gap_chart_shows_the_runs_gaps(sample):
    losses = pandas.read_csv(sample / "runs.csv").query("algorithm == 'pso'")["loss"]
    lines, boxes = item(sweep_report(sample), Chart, "gap").panels
    gaps = 100 * (losses.to_numpy() / 4.5309391 - 1)
    assert boxes.layers[1].x == pytest.approx(gaps)
    assert lines.layers[1].y[-1] == pytest.approx(np.median(gaps), rel=1e-3)


def test_failed_and_missing_runs_are_said(sample):
    failed, missing = sample.glob("runs/*/seed-4.json")
    failed.with_suffix(".error.txt").write_text("MemoryError: <b>\n\nTraceback")
    failed.unlink()
    missing.unlink()
    report = sweep_report(sample)
    assert [warning[:18] for warning in report.warnings] == [
        "1 of 12 runs faile",
        "1 of 12 runs have ",
    ]
    assert item(report, Table, "failures").rows[0][-2:] == [4, "MemoryError: <b>"]


def test_a_given_reference_front_replaces_the_union(sample):
    manifest = json.loads((sample / "sweep.json").read_text())
    front = {"loss": [4.0, 4.2], "vd": [0.02, 0.01], "lindex": [0.1, 0.11]}
    manifest["reference_fronts"] = {"ieee30_19": front}
    (sample / "sweep.json").write_text(json.dumps(manifest))
    metrics = item(sweep_report(sample), Table, "metrics")
    assert "2 non-dominated points of the given front" in metrics.caption
    assert rows(metrics)[0]["Best"] == 0


def test_a_runs_charts_show_its_own_numbers(sample):
    table = pandas.read_csv(sample / "runs.csv")
    stored = StoredRun.read(sample / table["file"].iloc[-1])
    result, report = stored.result, run_report(stored)
    front, star = item(report, Chart, "front").panels[0].layers
    assert list(front.x) == [point.objectives["loss"] for point in result.front]
    assert (star.label, list(star.y)) == ("Compromise", [result.best.objectives["vd"]])
    before, after, *limits = item(report, Chart, "voltage-profile").panels[0].layers
    assert (before.y[0], after.y[0]) == pytest.approx((1.05, result.best.controls["vg:1"]))
    assert limits == [Rule("y", 0.95, "Limits", "#D55E00"), Rule("y", 1.1, "", "#D55E00")]
    assert len(item(report, Chart, "convergence").panels) == 3


def test_a_feeders_profile_has_a_panel_per_phase(sample):
    stored = StoredRun.read(next(sample.glob("runs/*/seed-4.json")))
    profile = {"bus": ["a", "a", "b"], "phase": [1, 2, 2], "vm": [1.0, 1.01, 0.97]}
    stored.profiles.clear()
    stored.profiles["best"] = profile | {"vm_min": [None] * 3, "vm_max": [None] * 3}
    panels = item(run_report(stored), Chart, "voltage-profile").panels
    assert [panel.title for panel in panels] == ["Phase 1", "Phase 2"]
    (series,) = panels[1].layers
    assert isinstance(series, Series)
    assert np.array_equal([series.x, series.y], [[0, 1], [1.01, 0.97]])


def test_file_names_are_safe_and_distinct_and_a_users_files_stay(tmp_path):
    table = Table("t", "", ["a"], [[1]])
    publish(Report("", [Section("", [table], name) for name in ("../É", "..", "")]), tmp_path)
    assert {path.stem for path in tmp_path.glob("tables/*")} == {"t", "t-2", "t-3"}
    (tmp_path / "tables" / "mine.csv").write_text("mine")
    publish(Report("", [Section("", [table])]), tmp_path)
    assert {path.stem for path in tmp_path.glob("tables/*")} == {"t", "mine"}


@pytest.mark.parametrize(
    ("cell", "text"),
    [
        (4.5309, "4.5309"),
        (0.12, "0.12000"),
        (80394.2, "80,394"),
        (3.11e-7, "3.11e-07"),
        (None, "–"),
    ],
)
def test_numbers_are_shown_with_five_digits(cell, text):
    assert tables.cell_text(cell) == text


def test_the_command_needs_a_result(tmp_path):
    assert "no such" in refusal("report", tmp_path / "nothing")
    assert "holds no" in refusal("report", tmp_path)
    (tmp_path / "sweep.json").write_text('{"format": "jaxorpd-sweep", "version": 1}')
    assert "damaged" in refusal("report", tmp_path)


def test_a_sweep_without_a_finished_run_still_has_a_page(sample):
    for path in sample.glob("runs/*/*.json"):
        path.unlink()
    assert run("report", sample).exit_code == 0
    assert "12 of 12 runs have not been run yet" in (sample / "report.html").read_text("utf-8")


def test_a_runs_report_does_not_wait_for_jax():
    code = "import sys, jaxorpd.report.pages.run; sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
