import json
import re

import pytest

from command_line import refusal, run, run_json


@pytest.fixture
def table(tmp_path):
    def write(text, name="table.csv"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return write


def test_without_vectors_the_network_is_taken_as_given():
    printed = run_json("evaluate", "ieee30_19")
    [point] = printed["points"]
    assert (printed["study"], printed["units"]["loss"]) == ("ieee30_19", "MW")
    expected = {"loss": 5.8223, "vd": 1.1497, "lindex": 0.1723}
    assert point["objectives"] == pytest.approx(expected, abs=1e-4)
    assert not point["feasible"]


def test_claims_and_every_violation_are_shown(table):
    path = table("Variable,Ours\nVG1,1.05\nT27-28,1.068\nQC10,-1\nPloss (MW),4.398")
    done = run("evaluate", "ieee30_19", path)
    [point] = run_json("evaluate", "ieee30_19", path)["points"]
    assert done.exit_code == 0
    assert "Vector 1: Ours" in done.stdout
    assert re.search(rf"loss \(MW\) +4.398 +{point['objectives']['loss']:.5f} +\+32", done.stdout)
    assert "qc:10 is -1 Mvar, below its minimum of 0" in done.stdout
    assert done.stdout.count(" its m") == len(point["violations"])
    assert [line.split()[0] for line in done.stderr.splitlines()] == ["warning:"] * 2


def test_a_vector_that_diverges_has_null_objectives_and_spoils_no_other(table):
    path = table("VG1,VG2\n0.01,9\n1.05,1.04")
    diverged, plain = run_json("evaluate", "ieee30_19", path)["points"]
    assert diverged["objectives"] == {"loss": None, "vd": None, "lindex": None}
    assert plain["objectives"]["loss"] == pytest.approx(5.8223, abs=1e-4)
    assert "does not converge" in run("evaluate", "ieee30_19", path).stdout


def test_its_own_json_reads_back(table):
    first = run_json(
        "evaluate", "ieee30_19", table("id,QC10,Ploss\na,0.04,5"), "--shunt-unit", "pu"
    )
    assert first["points"][0]["controls"]["qc:10"] == 4
    again = table(json.dumps(first), "again.json")
    assert run_json("evaluate", "ieee30_19", again, "--shunt-unit", "pu") == first


def test_a_label_stays_text(table):
    done = run("evaluate", "ieee30_19", table("name,VG1\n[/red]:smile:\x1b[2J,1.05"))
    assert "[/red]:smile:" in done.stdout
    assert "\x1b" not in done.stdout


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"vg:01x": 1}', "Did you mean 'vg:1'"),
        ('{"vg:1": NaN}', "NaN"),
        ("[[1, 2, 3]]", "has 19 controls"),
        ('{"vg:1": 1', "line 1"),
    ],
)
def test_a_bad_file_gets_one_message(table, text, message):
    assert message in refusal("evaluate", "ieee30_19", table(text, "vectors.json"))


def test_bad_options_get_one_message(table):
    assert "no such file" in refusal("evaluate", "ieee30_19", "missing.csv")
    assert "Did you mean 'Mvar'" in refusal(
        "evaluate", "ieee30_19", table(""), "--shunt-unit", "mva"
    )
    assert "--set study.load_scale" in refusal("evaluate", "ieee30_19", "--set", "load_scale=2")


def test_sensitivities_match_a_difference_of_two_vectors(table):
    path = table("QC29\n1\n0.999\n1.001")
    at, below, above = run_json("evaluate", "ieee30_19", path, "--sensitivities")["points"]
    slope = (above["objectives"]["loss"] - below["objectives"]["loss"]) / 0.002
    assert at["sensitivities"]["loss"]["qc:29"] == pytest.approx(slope, rel=1e-4)
    shown = run("evaluate", "ieee30_19", path, "--sensitivities").stdout
    assert re.search(rf"qc:29 \(Mvar\) +{slope:.5f}", shown)
