"""A plan under several loads, against plain OpenDSS with ``Set LoadMult``."""

import pickle

import jax
import numpy as np
import pytest
from scipy.optimize import brentq

import jaxorpd
from compilations import compilations
from feeders import FOLDER, SOLVE, plain_opendss, random_plans, tiny
from jaxorpd.feeder.planning.weather import pv_output

LOADS = [
    {"name": "night", "weight": 1, "load_scale": 0.3, "irradiance": 0},
    {"name": "peak", "weight": 3, "load_scale": 1.6},
    {"name": "empty", "weight": 0, "load_scale": 0},
]
NOON = {"name": "noon", "weight": 0, "load_scale": 0.2, "irradiance": 1}
EVERY_LOAD = "\n".join(
    [
        *(f"New Load.M{m} bus1=End kv=12.47 kw=200 kvar=90 model={m}" for m in range(2, 8)),
        "New Load.Zip bus1=End kv=12.47 kw=200 model=8 zipv=[.2 .3 .5 .5 .1 .4 .6]",
        "New Load.Low bus1=End kv=12.47 kw=200 kvar=90 model=6 vlowpu=1.2 vminpu=1.3 vmaxpu=1.4",
        "New Load.Fixed bus1=Middle kv=12.47 kw=300 status=fixed",
        "New Load.Exempt bus1=Middle kv=12.47 kw=300 status=exempt",
        "New Generator.Mill bus1=End kv=12.47 kw=150",
        "Set LoadMult=0.8",
    ]
)
SMALL = {"pv.count": 1, "upqc.count": 0, "weather_samples": 1}


def plan_in_plain_opendss(study, x, commands):
    return plain_opendss(study.export(x)["best.dss"] + commands + SOLVE)


@pytest.mark.parametrize("backend", ["jax", "opendss"])
def test_each_condition_is_what_opendss_gives_on_top_of_the_files_multiplier(tmp_path, backend):
    study = tiny(tmp_path, EVERY_LOAD, backend=backend, conditions=LOADS, **SMALL)
    x = study.vector({"pv1:kw": 400, "pv1:bus": "End"})
    flow, [point] = study.power_flow(x), study.points(x, ["ivd"])
    assert (study.backend, study.conditions) == (backend, ["night", "peak", "empty"])
    losses, moved = [], []
    for k, each in enumerate(LOADS):
        load = f"Set LoadMult={0.8 * each['load_scale']}\n"
        dark = "Edit PVSystem.plan_pv1 irradiance=0" if "irradiance" in each else ""
        loss, vm = plan_in_plain_opendss(study, x, load + dark)
        before = plan_in_plain_opendss(study, study.initial, load)[1]
        assert flow.vm[k] == pytest.approx([vm[node.lower()] for node in study.nodes], abs=1e-7)
        found = point.details["conditions"][k]
        assert found["objectives"]["loss"] == pytest.approx(loss, rel=1e-6)
        assert found["lowest_voltage"]["vm"] == pytest.approx(min(vm.values()), abs=1e-7)
        losses.append(loss)
        moved.append(sum(abs(vm[node] - before[node]) for node in vm))
    expected = {"loss": np.dot(losses, [0.25, 0.75, 0]), "ivd": np.dot(moved, [0.25, 0.75, 0])}
    expected["cost"] = tiny(tmp_path, EVERY_LOAD, **SMALL).points(x)[0].objectives["cost"]
    searched = study.evaluate(x).objectives
    for name, value in expected.items():
        assert [point.objectives[name], searched[name]] == pytest.approx([value] * 2, rel=1e-5)
    given = plan_in_plain_opendss(study, x, "")[0]
    assert point.details["nominal_loss"] == pytest.approx(given, rel=1e-6)


@pytest.mark.filterwarnings("ignore::jaxorpd.Notice")
def test_controls_act_in_each_condition_as_in_opendss_unless_they_are_frozen():
    study = jaxorpd.load(FOLDER / "rural.dss", conditions=LOADS[:2], **SMALL)
    flow = study.power_flow()
    assert study.backend == "jax"
    assert (flow.taps[0] != flow.taps[1]).any()
    for k, each in enumerate(LOADS[:2]):
        load = f"Set LoadMult={study.planning.circuit.load_mult * each['load_scale']}"
        loss = plan_in_plain_opendss(study, study.initial, load)[0]
        assert flow.loss[k] == pytest.approx(loss, rel=1e-5)
    for point in study.cross_checked(study.points(random_plans(study, 4))):
        check = point.details["opendss"]
        assert list(check["conditions"]) == ["night", "peak"]
        assert check["same_taps"]
        assert check["vm_difference"] < 1e-6
    held = {"backend": "opendss", "frozen_controls": True}
    taps = jaxorpd.load(FOLDER / "rural.dss", conditions=LOADS[:2], **held).power_flow().taps
    assert (taps == jaxorpd.load(FOLDER / "rural.dss", **held).power_flow().taps).all()


def test_light_load_at_noon_bounds_the_pv_and_is_said_to_bind(tmp_path):
    settings = SMALL | {"limits.reverse_kw": 0, "conditions": [{"name": "usual"}, NOON]}
    study = tiny(tmp_path, **settings)
    [large] = study.points(study.vector({"pv1:kw": 500, "pv1:bus": "End"}))
    assert [(v.what, v.condition) for v in large.violations] == [("reverse_flow", "noon")]
    assert [each["feasible"] for each in large.details["conditions"]] == [True, False]
    best = jaxorpd.solve(study, "auto", "loss", 8, 3).best
    assert best.feasible

    def plan(kw):
        return study.vector({"pv1:kw": kw, "pv1:bus": "End"})

    def room(kw):
        flow = study.power_flow(plan(kw))
        return 0.2 * 900 + flow.loss[1] - kw * sun

    sun = pv_output(study.planning.settings.pv, study.planning.weather_in(2))[0]
    most = brentq(room, 5, 500)
    assert 0.8 * most < best.controls["pv1:kw"] < most + 0.02
    usual, noon = study.points(plan(most))[0].details["conditions"]
    assert (usual["binds"], noon["binds"]) == ([], [{"what": "reverse_flow", "where": "Source"}])
    table = study.tables(plan(most))["conditions"]
    assert (table["condition"], table["irradiance"]) == (["usual", "noon"], [None, 1])


def test_the_band_is_widened_in_each_condition_unless_it_has_its_own(tmp_path):
    heavy = {"load_scale": 20}
    loads = [{"name": "usual"}, heavy | {"name": "wide"}, heavy | {"name": "own", "vm_min": 0.95}]
    with pytest.warns(jaxorpd.Notice, match="in condition wide, and its voltage limits are wid"):
        study = tiny(tmp_path, "Edit Line.Spur length=12", conditions=loads, **SMALL)
    [point] = study.points(study.initial)
    assert {each.condition for each in point.violations} == {"own"}
    assert {each["condition"] for each in point.details["unenforced"]} >= {"wide"}
    assert "in usual, own, 0.95-1.05 pu; in wide, 0.95-1.05 pu, widened" in "".join(study.summary)
    assert not study.evaluate(study.initial).feasible


def test_groups_and_jit_change_nothing_and_the_host_compiles_no_more(tmp_path, monkeypatch):
    loads = [LOADS[0], LOADS[1] | {"vm_min": 0.9825}, LOADS[2]]
    study = tiny(tmp_path, EVERY_LOAD, backend="jax", conditions=loads, **SMALL)
    x = random_plans(study, 11)
    with compilations() as events:
        whole, points = study.evaluate(x), study.points(x)
        monkeypatch.setattr("jaxorpd.feeder.backend._FLOWS_AT_ONCE", 12)
        grouped = pickle.loads(pickle.dumps(study)).evaluate(x)
    assert events == []
    assert whole.feasible.tolist() == [each.feasible for each in points]
    for other in (grouped, jax.jit(study.evaluate)(x)):
        for ours, theirs in zip(*map(jax.tree.leaves, (other, whole)), strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-12)


def test_a_table_gives_the_same_study_as_entries(tmp_path):
    path = tmp_path / "loads.csv"
    path.write_text("name,weight,load (%),irradiance\nnight,1,30,0\npeak,3,160,\nempty,0,0,\n")
    prints = [tiny(tmp_path, conditions=each).fingerprint for each in (path, LOADS, LOADS[:2], [])]
    assert prints[0] == prints[1]
    assert len(set(prints)) == 3
    assert prints[3] == tiny(tmp_path).fingerprint


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"gen_scale": 2}, "gen_scale: in 'peak', unknown key"),
        ({"out": ["Spur"]}, "out: in 'peak', unknown key"),
        ({"weight": 0}, r"every condition has the weight 0 \('peak'\)"),
        ({"vm_min": 1.1}, "in condition 'peak', the band from 1.1 to 1.05 pu is empty"),
        ({"irradiance": 800}, "irradiance: in 'peak', it should be less than or equal to 2"),
        ({"load_scale": 500}, "in condition 'peak', at 500 times its load .* does not converge"),
    ],
)
def test_bad_input_names_the_condition(tmp_path, keys, message):
    with pytest.raises(jaxorpd.InputError, match=message):
        tiny(tmp_path, "Edit Load.Town vminpu=0 vlowpu=0", conditions=[{"name": "peak"} | keys])


@pytest.mark.filterwarnings("ignore::jaxorpd.Notice")
def test_no_load_at_all_is_solved_as_the_least_load_is():
    conditions = [{"load_scale": scale} for scale in (0, 1e-6)]
    settings = {"backend": "opendss", "weather_samples": 1, "frozen_controls": True}
    study = jaxorpd.load(FOLDER / "rural.dss", conditions=conditions, **settings)
    none, least = study.power_flow().vm
    assert none == pytest.approx(least, abs=1e-5)
