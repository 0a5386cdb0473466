"""The planning study as optimisers and users meet it."""

import pickle
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxorpd
from feeders import plain_opendss, random_plans, study_of, tiny
from jaxorpd.feeder.settings import FeederFile

pytestmark = pytest.mark.as_shipped

SAMPLE = Path(__file__).parents[1] / "samples" / "feeder-study-v1.toml"
POPULATION = 40
TIES = "New Line.Cut bus1=Middle bus2=Far switch=yes\nNew Load.Far bus1=Far kv=12.47 kw=50\n"


def test_the_batched_evaluation_matches_the_reported_points():
    study = study_of("ieee123")
    x = random_plans(study, POPULATION)
    out, points = study.evaluate(x), study.points(x, ["ivd"])
    assert out.feasible.tolist() == [point.feasible for point in points]
    assert 0 < out.feasible.sum() < POPULATION
    for name, values in out.objectives.items():
        assert values == pytest.approx([point.objectives[name] for point in points], abs=1e-6)


def test_a_plan_owes_nothing_to_its_neighbours():
    study = study_of("ieee123")
    x = random_plans(study, POPULATION)
    spoilt = x[::-1].copy()
    spoilt[0, 0], spoilt[1, 0], spoilt[2, -1] = np.nan, 1e9, 7
    out, other = study.evaluate(x), study.evaluate(spoilt)
    assert not other.feasible[:3].any() and not other.converged[0]
    np.testing.assert_array_equal(other.objectives["loss"][3:], out.objectives["loss"][::-1][3:])


def test_objectives_are_means_over_the_weather_samples():
    study = study_of("ieee123")
    x = study.vector({"pv1:kw": 500, "pv1:bus": "83", "pv2:kw": 500, "pv2:bus": "114"})
    [point], flows = study.points(x), study._backend.solve(x[None], 9)[1]
    losses = flows.loss[0] / 1e3
    assert point.objectives["loss"] == pytest.approx(losses[1:].mean())
    assert point.details["spread"]["loss"] == pytest.approx(losses[1:].std())
    assert point.details["nominal_loss"] == pytest.approx(losses[0])
    vm = np.abs(flows.voltages[0, 1:]) / study.planning.circuit.base_volts
    assert 0 < point.details["violation_probability"] == (vm.max(axis=1) > 1.0501).mean() < 1
    assert not point.feasible


def test_the_hybrid_at_the_papers_budget_beats_switching_alone():
    study = study_of("ieee123")
    result = jaxorpd.solve(study, "nsga2-mopso", preset="paper")
    assert result.evaluations == 5000 and len(result.front) >= 20
    assert all(point.feasible for point in result.front)
    assert min(point.objectives["loss"] for point in result.front) < 80 < 93.9909
    check = result.best.details["opendss"]
    assert check["same_taps"] and check["vm_difference"] < 1e-6
    loss, _ = plain_opendss(study.export(study.vector(result.best.controls))["best.dss"])
    assert loss == pytest.approx(result.best.details["nominal_loss"], abs=1e-3)


@pytest.mark.parametrize(
    ("scenario", "kinds"),
    list(enumerate(["s", "u", "p", "pu", "su", "ps", "psu"], 1)),
)
def test_the_papers_scenarios(scenario, kinds):
    study = jaxorpd.load("ieee123", scenario=scenario, backend="opendss")
    assert {name[0] for name in study.names} == set(kinds)
    assert study.power_flow().loss == pytest.approx(95.9776, abs=1e-3)


def test_limits_widen_only_where_the_base_case_is_outside(tmp_path):
    heavy = "New Load.Mill bus1=End kv=12.47 kw=14000 kvar=8000"
    study = tiny(tmp_path, heavy)
    profile = study.voltage_profile(study.initial)
    assert profile["vm_min"][:3] == [0.95] * 3 and profile["vm_min"][-1] < profile["vm"][-1] < 0.95
    assert study.points(study.initial)[0].feasible
    [strict] = tiny(tmp_path, heavy, **{"limits.vm_min": 0.95}).points(study.initial)
    assert {(each.what, each.where) for each in strict.violations} >= {("vm_min", "End.1")}
    off = {"limits.vm_min": 0.95, "limits.voltage": False}
    assert tiny(tmp_path, heavy, **off).evaluate(study.initial).feasible


def test_names_keep_the_spelling_of_the_file():
    study = study_of("rural")
    assert set(study.controls[-1].choices) == {("Tie",), ("Gate",)}
    plan = study.named(study.vector({"pv1:bus": "DAIRY", "switches": "line.gate"}))
    assert (plan["pv1:bus"], plan["switches"]) == ("Dairy", ("Gate",))


def test_a_state_that_sheds_load_is_no_plan():
    with pytest.raises(jaxorpd.InputError, match="not radial or not fully supplied"):
        study_of("ieee123").vector({"switches": ["sw2", "sw3", "sw8"]})


def test_a_tie_on_one_phase_cannot_feed_three(tmp_path):
    tie = "New Line.Tie phases=1 bus1=End.1 bus2=Far.1 switch=yes enabled=no"
    assert tiny(tmp_path, TIES + tie, switches=["Cut", "Tie"]).controls[-1].choices == (("Tie",),)


def test_a_meshed_feeder_is_no_feasible_plan_once_its_switches_are_listed(tmp_path):
    study = tiny(tmp_path, TIES + "New Line.Tie bus1=End bus2=Far", switches=["Cut", "Tie"])
    [given] = study.points(study.initial)
    assert [each.what for each in given.violations] == ["not_radial"]
    assert set(np.unique(random_plans(study, 20)[:, -1])) == {0, 1}


def test_a_hundred_switches_that_are_not_listed_stay_as_they_are(tmp_path):
    spurs = "".join(f"New Line.S{k} bus1=End bus2=B{k} switch=yes\n" for k in range(100))
    tie = "New Line.Tie bus1=End bus2=Far switch=yes enabled=no\n"
    study = tiny(tmp_path, TIES + tie + spurs)
    assert set(study.controls[-1].choices) == {("Cut",), ("Tie",)}
    assert study.points(study.initial)[0].feasible


def test_a_pickled_study_needs_no_file(tmp_path):
    study = tiny(tmp_path)
    stored = pickle.dumps(study)
    (tmp_path / "tiny.dss").unlink()
    assert pickle.loads(stored).power_flow().loss == study.power_flow().loss


def test_there_is_no_gradient():
    study = study_of("ieee123")
    with pytest.raises(jaxorpd.InputError, match="no gradient"):
        jax.grad(lambda x: study.evaluate(x).objectives["loss"])(study.initial)


def test_the_samples_of_format_1_load_and_set_every_key():
    study = jaxorpd.load(SAMPLE)
    settings = study.planning.settings
    assert study.names == ["pv1:kw", "pv1:bus", "upqc1:kvar", "upqc1:bus", "switches"]
    assert (study.upper[0], study.controls[1].choices) == (300, ("65", "76"))
    assert study.default_objectives == ("loss", "ivd")
    assert settings.model_fields_set >= set(FeederFile.model_fields) - {"conditions"}
    more = jaxorpd.load(SAMPLE.with_stem("feeder-study-v1-options"))
    assert (more.names, more.levels[0]) == (["cap1:kvar", "cap1:bus", "open1", "open2"], 5)
    assert more.conditions == ["noon"]
    for key in ("pv", "upqc", "capacitors", "limits", "weather", "cost"):
        one, other = (getattr(each, key) for each in (settings, more.planning.settings))
        assert one.model_fields_set | other.model_fields_set == set(type(one).model_fields)


def test_options_that_are_not_used_leave_the_fingerprint_as_it_was():
    assert study_of("ieee123").fingerprint.startswith("b7d562b92d07afdd")
    assert "could turn on: new capacitors" in study_of("ieee123").summary[-1]
