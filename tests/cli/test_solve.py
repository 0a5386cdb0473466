import csv
import json
import re
import signal
from contextlib import contextmanager

import pytest

import jaxorpd
from command_line import QUICK, refusal, run, run_json

FRONT = ("-a", "nsga2", "--objective", "loss", "--objective", "vd", "--population", 40)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("solve") / "out"
    return folder, run_json("solve", "ieee30_19", *QUICK, "--out", folder, "--no-report")


def test_json_has_the_promised_keys(saved):
    _, printed = saved
    assert {"evaluations", "seconds", "backend"} <= set(printed)
    assert (printed["study"], printed["algorithm"], printed["seed"]) == ("ieee30_19", "pso", 0)
    assert printed["units"]["loss"] == "MW"
    best = printed["best"]
    assert (best["converged"], best["feasible"], best["violations"]) == (True, True, [])
    assert list(best["objectives"]) == ["loss", "vd", "lindex"]
    assert printed["front"] == [best]


def test_the_terminal_shows_the_very_settings_that_were_evaluated(saved):
    best = saved[1]["best"]
    done = run("solve", "ieee30_19", *QUICK)
    settings = re.findall(r"^(\w+:\S+) +(\S+) +(?:pu|Mvar)", done.stdout, re.MULTILINE)
    assert {name: float(value) for name, value in settings} == best["controls"]
    assert re.search(
        rf"loss \(MW\) +5.82226 +{best['objectives']['loss']:.5f} .*4.53094", done.stdout
    )
    assert "Weakest bus: 30" in done.stdout
    assert "Feasible: every limit holds." in done.stdout
    assert max(map(len, done.stdout.splitlines())) <= 80
    assert "pso: 40/40" in done.stderr


def test_the_folder_records_the_run_and_evaluate_reads_it_back(saved):
    folder, printed = saved
    stored = json.loads((folder / "result.json").read_text())
    assert (stored["version"], stored["device"], stored["best"]) == (1, "cpu", printed["best"])
    assert stored["versions"]["jaxorpd"] == jaxorpd.__version__
    assert len(stored["voltage_profiles"]["best"]["vm"]) == 30
    with (folder / "branches.csv").open() as file:
        assert len(list(csv.DictReader(file))) == 41
    [point] = run_json("evaluate", "ieee30_19", folder / "result.json")["points"]
    assert point["controls"] == printed["best"]["controls"]
    assert point["objectives"] == pytest.approx(point["claimed"], rel=1e-9)


def test_an_earlier_result_is_refused_before_the_run(saved):
    assert "--force" in refusal("solve", "ieee30_19", *QUICK, "--out", saved[0])


def test_out_writes_the_report_and_force_clears_it(tmp_path):
    assert run("solve", "ieee30_19", *QUICK, "--out", tmp_path).exit_code == 0
    assert (tmp_path / "report.html").is_file()
    run_json("solve", "ieee30_19", *QUICK, "--out", tmp_path, "--force", "--no-report", "--seed", 1)
    assert jaxorpd.load_result(tmp_path).seed == 1
    assert {path.suffix for path in tmp_path.iterdir()} == {".json", ".m", ".csv"}


def test_a_front_is_printed_saved_and_read_back(tmp_path):
    done = run("solve", "ieee30_19", *FRONT, "--keep", 5, "--out", tmp_path, "--no-report")
    front = jaxorpd.load_result(tmp_path).front
    assert "The front has 5 feasible points" in done.stdout
    assert re.search(rf"least loss +{front[0].objectives['loss']:.5f}", done.stdout)
    assert re.search(rf"least vd +{front[-1].objectives['loss']:.5f}", done.stdout)
    back = run("evaluate", "ieee30_19", tmp_path / "front.csv", "--json")
    assert back.stderr == ""
    points = json.loads(back.stdout)["points"]
    assert [point["controls"] for point in points] == [point.controls for point in front]
    assert [point["claimed"] for point in points] == [point.objectives for point in front]


@pytest.fixture
def toy(monkeypatch):
    """Load this in place of any study: its limit cannot hold, and it compiles in a moment."""
    problem = jaxorpd.FunctionProblem(
        [jaxorpd.Control(f"x{k}", 0, 1) for k in range(40)],
        {"[bold]cost": lambda x: x[:, 1]},
        {"floor": lambda x: 2 - x[:, 0]},
    )
    monkeypatch.setattr("jaxorpd.runs.load.load", lambda _: problem)


def test_nothing_feasible_gives_the_least_violating_point_and_exit_3(toy, tmp_path):
    printed = run_json("solve", "toy", *QUICK, "--out", tmp_path, "--no-report", exit_code=3)
    assert (printed["best"]["feasible"], printed["front"]) == (False, [])
    assert printed["best"]["controls"]["x0"] > 0.99
    assert jaxorpd.load_result(tmp_path).best.violations
    done = run("solve", "toy", *QUICK)
    assert done.exit_code == 3
    for text in ("least-violating", "INFEASIBLE: 1 violation", "floor", "[bold]cost", "x39"):
        assert text in done.stdout


def test_ctrl_c_prints_and_saves_the_best_so_far(tmp_path, monkeypatch):
    @contextmanager
    def interrupting(_label):
        yield lambda done, _total: done and signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr("jaxorpd.cli.solve.progress_bar", interrupting)
    done = run("solve", "ieee30_19", *QUICK, "--out", tmp_path)
    result = jaxorpd.load_result(tmp_path)
    assert result.interrupted
    assert 0 < result.evaluations < 40 * 40
    assert done.exit_code == (0 if result.best.feasible else 3)
    assert "best so far" in done.stdout
    assert f"{result.best.objectives['loss']:.5f}" in done.stdout


def test_the_result_is_printed_even_if_it_cannot_be_saved(tmp_path, monkeypatch):
    def full_disk(*_arguments, **_options):
        raise OSError(28, "No space left on device", "result.json")

    monkeypatch.setattr("jaxorpd.runs.folder.save", full_disk)
    done = run("solve", "ieee30_19", *QUICK, "--out", tmp_path)
    assert done.exit_code == 1
    assert "Feasible" in done.stdout
    assert done.stderr.endswith("error: result.json: No space left on device\n")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("ieee30", "Did you mean 'ieee30_1"),
        ("ieee30_19 --objective los", "Did you mean 'loss'"),
        ("ieee30_19 -a apopos", "Did you mean 'apopso'"),
        ("ieee30_19 -a pso --population 0", "population must be"),
        ("ieee30_19 -a pso --population 100000000000", "memory"),
        ("ieee30_19 -a pso --seed -1", "seed must be"),
        ("ieee30_19 -a pso --objective loss,vd", "nsga2"),
        ("ieee30_19 -a pso --set w_stat=1", "Did you mean 'w_start'"),
        ("ieee30_19 -a pso --set w_start=nan", "w_start must be a number"),
        ("ieee30_19 -a pso --set w_start", "NAME=VALUE"),
        ("ieee30_19 -a pso --set c1=1 --set c1=2", "twice"),
        ("ieee30_19 --set study.load_scal=2", "Did you mean 'load_scale'"),
        ("ieee30_19 --enforce-q-limits --set study.enforce_q_limits=false", "disagree"),
        ("ieee30_19 --weights a,b", "--weights takes numbers"),
        ("ieee30_19 --scenario 2", "scenario"),
        ("ieee30_19 --device tpu", "tpu"),
    ],
)
def test_bad_input_gets_one_message(arguments, message):
    assert message in refusal("solve", *arguments.split())


def test_a_folder_that_cannot_be_made_is_refused_before_the_run(tmp_path):
    (tmp_path / "file").write_text("")
    assert "is a file" in refusal("solve", "ieee30_19", *QUICK, "--out", tmp_path / "file")
    assert "cannot write" in refusal("solve", "ieee30_19", *QUICK, "--out", tmp_path / "file" / "a")
