"""What a paper on a new algorithm prints, and what is said in place of a figure."""

import dataclasses
import json

import moocore
import numpy as np
import pandas
import pytest
from scipy import stats

import jaxorpd
from command_line import QUICK, run
from jaxorpd.report.content import Box, Chart, Series, Table
from jaxorpd.report.figures import print_figures
from jaxorpd.report.pages.run import run_report
from jaxorpd.report.pages.sweep import sweep_report
from jaxorpd.report.stored import StoredRun
from reporting import edit_runs, item, make_infeasible, paragraphs, rows
from sweeping import write_sweep

OWN = "my code/mine.py:grey_wolf"


def set_losses(folder, algorithm, losses):
    def change(record):
        record["best"]["objectives"]["loss"] = losses[record["seed"]]

    edit_runs(folder, algorithm, change)


def edit_groups(folder, change):
    manifest = json.loads((folder / "sweep.json").read_text())
    manifest["groups"] = change(manifest["groups"])
    (folder / "sweep.json").write_text(json.dumps(manifest))


def test_the_summary_has_mean_and_sd_with_the_best_in_bold(sample):
    losses = {"pso": [4.6, 5.0, 5.1, 5.2, 5.3], "apopso": [4.7, 4.8, 4.8, 4.9, 5.0]}
    for name, values in losses.items():
        set_losses(sample, name, values)
    table = item(sweep_report(sample), Table, "summary")
    for row, values in zip(rows(table), losses.values(), strict=True):
        assert row["Mean ± SD"] == pytest.approx((np.mean(values), np.std(values, ddof=1)))
        assert (row["Best"], row["Worst"]) == (min(values), max(values))
    bold = {(table.rows[row][0], table.header[column]) for row, column in table.bold}
    assert bold == {("pso", "Best"), ("apopso", "Mean ± SD"), ("apopso", "Worst")}

    edit_runs(sample, "apopso", make_infeasible, seeds=[1, 2, 3])
    assert {row for row, _ in item(sweep_report(sample), Table, "summary").bold} == {0}


def test_the_solutions_are_each_algorithms_best_feasible_run(sample):
    runs = pandas.read_csv(sample / "runs.csv").query("algorithm == 'pso'").sort_values("loss")
    edit_runs(sample, "pso", make_infeasible, seeds=[runs["seed"].iloc[0]])
    best = jaxorpd.load_result(sample / runs["file"].iloc[1])
    table = {row["Control"]: row for row in rows(item(sweep_report(sample), Table, "solutions"))}
    assert {name: table[name]["pso"] for name in best.best.controls} == best.best.controls
    assert [table["qc:10"][key] for key in ("Unit", "Min", "Max", "Before")] == ["Mvar", 0, 5, 0]
    assert (table["Loss"]["pso"], table["Seed"]["pso"]) == (best.best.objectives["loss"], best.seed)


def test_an_own_algorithm_is_set_against_the_others_and_its_code_is_not_run(sample):
    own = {"source": OWN, "source_hash": "0123456789abcdef" * 4, "a": 1.23456789, "seed": [1, 2]}
    set_losses(sample, "pso", [5.0, 5.1, 5.2, 5.3, 5.4])
    set_losses(sample, "apopso", [4.6, 4.7, 4.8, 4.9, 4.95])
    edit_runs(sample, "apopso", lambda record: record.update(algorithm=OWN, settings=own))
    edit_groups(sample, lambda groups: [groups[0], groups[1] | {"algorithm": OWN}])
    (sample / "my code").mkdir()
    (sample / "my code" / "mine.py").write_text("raise SystemExit('the code was run')")

    assert run("report", sample).exit_code == 0
    versus = pandas.read_csv(sample / "tables" / "versus-my-code-mine-py-grey_wolf.csv")
    assert versus.to_numpy().tolist() == [["pso", "better", 1, 0, 0]]
    parameters = pandas.read_csv(sample / "tables" / "ieee30_19-loss-parameters.csv").iloc[1]
    assert parameters["Algorithm"] == OWN
    assert "source_hash = 0123456789ab, a = 1.23456789, seed = 1 2" in parameters["Parameters"]


def test_long_names_that_differ_at_their_end_stay_apart_in_a_legend(sample):
    names = [f"_{'folder/' * 9}mine.py:{name}" for name in ("wolf", "whale")]
    edit_groups(sample, lambda groups: [groups[k] | {"algorithm": names[k]} for k in (0, 1)])
    (legend,) = print_figures._figure(item(sweep_report(sample), Chart, "convergence")).legends
    assert [text.get_text().split(":")[-1] for text in legend.texts[:2]] == ["wolf", "whale"]


def test_three_seeds_cannot_show_a_difference_and_draw_no_box(sample):
    def said_and_drawn():
        report = sweep_report(sample)
        captions = [item(report, Table, name).caption for name in ("versus-pso", "wilcoxon")]
        layers = item(report, Chart, "box-plot").panels[0].layers
        return ["too few" in each for each in captions], sum(isinstance(e, Box) for e in layers)

    assert said_and_drawn() == ([False, False], 2)
    edit_groups(sample, lambda groups: [group | {"seeds": [0, 1, 2]} for group in groups[:2]])
    assert said_and_drawn() == ([True, True], 0)


def test_no_test_pairs_runs_by_their_seed(sample):
    def tests(losses):
        set_losses(sample, "apopso", losses)
        report = sweep_report(sample)
        assert "no Friedman test" in paragraphs(report)
        return [item(report, Table, name) for name in ("ranks", "wilcoxon", "versus-pso")]

    ours, theirs = [4.6, 4.7, 4.8, 4.9, 5.0], [4.65, 4.75, 4.85, 4.95, 5.05]
    set_losses(sample, "pso", ours)
    found = tests(theirs)
    assert found == tests(theirs[::-1])
    assert f"p = {stats.kruskal(ours, theirs).pvalue:.3g}" in found[0].caption


def test_friedmans_blocks_are_the_cases(sample):
    set_losses(sample, "pso", [4.0, 5.1, 5.2, 5.3, 5.4])
    set_losses(sample, "apopso", [4.6, 4.7, 4.8, 4.9, 6.0])
    edit_groups(sample, lambda groups: [g | {"study": s} for s in "abc" for g in groups[:2]])
    table = item(sweep_report(sample), Table, "friedman")
    assert table.rows == [("apopso", 1), ("pso", 2)]
    assert "in 3 cases: chi-squared 3," in table.caption


def test_several_objectives_converge_by_hypervolume(sample):
    assert "no snapshots" in paragraphs(sweep_report(sample))  # as the released version stores it
    file = sample / pandas.read_csv(sample / "runs.csv")["file"].iloc[-1]
    result = jaxorpd.load_result(file)
    front = np.array([[p.objectives[name] for name in result.objectives] for p in result.front])
    fronts = {40: front[:0], 200: front[:3], result.evaluations: front}
    stored = [{"evaluations": n, "objectives": each.tolist()} for n, each in fronts.items()]
    edit_runs(sample, "nsga2", lambda record: record.update(fronts=stored))
    edit_groups(sample, lambda groups: [groups[2] | {"seeds": [result.seed]}])

    scaled = (front - front.min(axis=0)) / np.ptp(front, axis=0)
    early, whole = (moocore.hypervolume(each, ref=[1.1] * 3) for each in (scaled[:3], scaled))
    for report in (sweep_report(sample), run_report(StoredRun.read(file))):
        (panel,) = item(report, Chart, "convergence").panels
        (line,) = (layer for layer in panel.layers if isinstance(layer, Series))
        assert list(line.x) == list(fronts)
        assert line.y == pytest.approx([0, early / whole, 1])

    edit_runs(sample, "nsga2", lambda record: record.update(fronts=stored[-1:]))
    assert "made its front in one step" in paragraphs(run_report(StoredRun.read(file)))


def test_a_line_that_is_left_out_says_why(sample):
    edit_runs(sample, "apopso", make_infeasible, seeds=[0, 1, 2])
    said = paragraphs(sweep_report(sample))
    assert "no line of convergence for apopso" in said
    assert "(apopso, 2 of 5). The limit broken most often is vm_min at 30, in 3 of 3." in said
    assert "out of reach" not in said


def test_the_commands_and_the_page_say_what_would_help(tmp_path):
    file = write_sweep(tmp_path / "s.toml", "[study_settings.ieee30_19]\nload_scale = 2.5", seeds=2)
    done = run("sweep", file, "--out", tmp_path, "--no-report")
    for said in (" ".join(done.stdout.split()), paragraphs(sweep_report(tmp_path))):
        assert "Few runs are feasible on ieee30_19: loss (pso, 0 of 2)" in said
        assert "polish = true" in said
        assert "out of reach" in said
    stored = StoredRun.read(next(tmp_path.glob("runs/*/seed-0.json")))
    assert "--polish" in run_report(stored).warnings[1]
    own_problem = dataclasses.replace(stored, summary=[])
    assert "polish" not in run_report(own_problem).warnings[1]
    solved = run("solve", "ieee30_19", *QUICK, "--set", "study.load_scale=2.5")
    assert run_report(stored).warnings[1] in " ".join(solved.stdout.split())
