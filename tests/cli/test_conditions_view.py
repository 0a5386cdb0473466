import csv
import dataclasses
from types import SimpleNamespace

import pytest

import jaxorpd
from command_line import refusal, run
from conditioned import PEAK, RESULT, STUDY, with_hours
from jaxorpd.cli.point_view import say_settings
from jaxorpd.cli.result_view import say_result
from jaxorpd.presentation.condition_text import averaging
from jaxorpd.problem.controls import Control

pytestmark = pytest.mark.filterwarnings("ignore::jaxorpd.Notice")


@pytest.fixture(scope="module")
def study():
    return jaxorpd.load(STUDY)


@pytest.fixture
def result():
    return jaxorpd.load_result(RESULT)


@pytest.fixture
def shown(capsys, study, result):
    """The lines of the stored run, or of one whose best point has so many hours."""

    def show(*count, **hours):
        best = with_hours(result.best, *count, **hours) if count else result.best
        say_result(dataclasses.replace(result, best=best), study)
        lines = capsys.readouterr().out.splitlines()
        assert max(map(len, lines)) <= 80
        return lines, " ".join(" ".join(lines).split())

    return show


def test_each_condition_has_its_row_and_each_control_its_values(shown, result):
    _, text = shown()
    assert f"control 03:00 08:00 {PEAK}" in text and "@" not in text
    values = (result.best.controls[f"vg:2@{name}"] for name in ("03:00", "08:00", PEAK))
    assert f"vg:2 {' '.join(map(str, values))} pu" in text
    assert "03:00 0.25 2.2685 1.9838 0.086774 1.1000 (12) binds 08:00" in text
    assert "weighted means over the 3 conditions with a weight" in text
    assert "1 of 4 conditions binds: 03:00, on vm_max at 12." in text
    assert "every limit holds in all 4 conditions" in text


@pytest.mark.parametrize(("count", "listed"), [(24, range(24)), (8760, [0, 5, 17, 8759])])
def test_a_long_table_keeps_the_conditions_that_bind_or_are_extreme(shown, count, listed):
    lines, text = shown(count, binding=[5, 17])
    assert [line.split()[0] for line in lines if "(30.1)" in line] == [f"h{k}" for k in listed]
    assert ("conditions.csv" in text) == (count > 24)
    assert "conditions bind: h5, on qg_max at 2; h17, on qg_max at 2." in text


def test_an_objective_of_ones_own_is_not_called_a_mean(result):
    point = dataclasses.replace(result.best, objectives={"loss": 1.0, "mine_worst": 2.0})
    assert averaging(point).startswith("Except for mine_worst, the objectives are weighted means")
    assert "largest" not in averaging(point)


def test_many_conditions_that_bind_are_named_by_their_limit(shown):
    text = shown(240, binding=range(100, 200))[1]
    assert (
        "100 of 240 conditions bind, on qg_max at 2 in conditions h100, h101, h102 and 97" in text
    )


def test_a_limit_that_many_conditions_break_is_shown_where_it_is_worst(shown):
    assert "minimum of 0.95, in condition h3 voltage" in shown(240, violated=[3, 9])[1]
    lines, text = shown(240, violated=range(101))
    assert "101 violations. 101 of 240 conditions fail." in text and len(lines) < 70
    assert "0.899000 pu, below its minimum of 0.95, in condition h100 (the worst of 101" in text


def test_a_condition_that_does_not_converge_is_named_and_saved(shown, tmp_path, study, result):
    text = shown(240, violated=range(101), diverged=[200])[1]
    assert "does not converge in condition h200, and there are 101 violations besides" in text
    assert "- - does not converge" in text
    best = with_hours(result.best, 3, diverged=[1])
    jaxorpd.save(dataclasses.replace(result, best=best), study, tmp_path)
    rows = csv.DictReader((tmp_path / "conditions.csv").read_text().splitlines())
    assert [row["converged"] for row in rows] == ["true", "false", "true"]
    assert not (tmp_path / "best.m").exists()


@pytest.mark.parametrize(
    ("controls", "hours", "row"),
    [
        (54, 3, "vg:53 53 53.001 53.002 pu"),
        (3, 24, "h23 0.023 1.023 2.023"),
        (6, 240, "vg:5 pu 5 h0 5.239 h239"),
        (54, 24, "vg:* pu 0 vg:0@h0 53.023 vg:53@h23"),
    ],
)
def test_settings_by_condition_take_the_shape_that_fits(capsys, result, controls, hours, row):
    values = {f"vg:{c}@h{k}": round(c + k / 1000, 3) for c in range(controls) for k in range(hours)}
    point = dataclasses.replace(with_hours(result.best, hours), controls=values)
    every = [Control(name, 0, 60, initial=1, unit="pu") for name in values]
    say_settings(SimpleNamespace(shown_controls=every, radial=None), point, point)
    lines = capsys.readouterr().out.splitlines()
    assert " ".join(lines[-1].split()).startswith(row) and len(lines) < 60


def test_solve_says_what_its_files_hold(tmp_path, monkeypatch, result):
    monkeypatch.setattr("jaxorpd.runs.solve.Prepared.run", lambda *_: result)
    done = run("solve", STUDY, "--out", tmp_path, "--no-report", "--bound")
    assert "best.m is the network as given, with the settings that all" in done.stderr
    assert "does not cover a study with conditions" in " ".join(done.stdout.split())
    assert "Evaluate the result.json" in refusal("evaluate", STUDY, tmp_path / "conditions.csv")


def test_a_table_that_the_command_names_may_be_in_its_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "day.csv").write_text("name,load_scale\ndawn,0.7\ndusk,1\n")
    assert "\ndusk " in run("evaluate", "ieee30_19", "--set", "study.conditions=day.csv").stdout
    assert "--set study.outages" in refusal("solve", "ieee30_19", "--set", "outages=all")
