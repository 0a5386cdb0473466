import json

import pytest

import jaxorpd
from command_line import refusal, run, run_json

STUDY = ("ieee123", "--set", "study.weather_samples=1")
PLAN = {"pv1:kw": 250, "pv1:bus": "83", "switches": ["sw5", "sw8"]}


@pytest.mark.parametrize(
    "text",
    [
        "pv1:kw,pv1:bus,switches\n250,83,line.sw5 line.sw8",
        'PV1 size (MW),0.25\nPV1 location,node 83\nOpen switches,"SW8, SW5"',
        json.dumps(PLAN | {"pv1:bus": 83}),
    ],
)
def test_a_plan_as_people_write_it(tmp_path, text):
    (tmp_path / "plan.txt").write_text(text)
    printed = run_json("evaluate", *STUDY, tmp_path / "plan.txt")
    assert (printed["backend"], printed["units"]["loss"]) == ("jax", "kW")
    assert {name: printed["points"][0]["controls"][name] for name in PLAN} == PLAN


@pytest.mark.parametrize(
    ("cells", "message"), [("999,sw5 sw8", "'999'"), ("83,sw9", "sw9"), ("83,none", "not radial")]
)
def test_an_unknown_bus_or_configuration_is_named(tmp_path, cells, message):
    (tmp_path / "plan.csv").write_text(f"pv1:bus,switches\n{cells}")
    refused = refusal("evaluate", *STUDY, tmp_path / "plan.csv")
    assert "line 2" in refused
    assert message in refused


def test_a_front_of_plans_is_shown_and_reads_back(tmp_path):
    budget = ("-a", "mopso", "--population", 8, "--iterations", 2, "--backend", "opendss")
    done = run("solve", *STUDY, *budget, "--out", tmp_path, "--no-report")
    for text in ("TOPSIS", "Worst unbalance", "voltage violation", "on OpenDSS"):
        assert text in done.stdout
    front = jaxorpd.load_result(tmp_path).front
    assert (tmp_path / "best.dss").is_file()

    points = run_json("evaluate", *STUDY, tmp_path / "front.csv")["points"]
    assert [each["controls"] for each in points] == [each.to_dict()["controls"] for each in front]
    assert points[0]["objectives"] == pytest.approx(points[0]["claimed"], rel=1e-5)
    assert "Solved again in OpenDSS" in run("evaluate", *STUDY, tmp_path / "result.json").stdout
