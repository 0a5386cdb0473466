"""Every condition of a candidate, against PYPOWER and pandapower."""

import copy
import pickle

import casadi
import jax
import numpy as np
import pandapower as pp
import pytest

import jaxorpd
from by_pypower import in_condition, in_each
from compilations import compilations
from jaxorpd.grid.flow import candidates
from jaxorpd.problem.point import Point
from networks import case9, case_fields, runpf
from small_nets import high_voltage, medium_voltage

pytestmark = pytest.mark.filterwarnings("ignore::jaxorpd.Notice")

CONDITIONS = [
    {"name": "night", "weight": 1, "load_scale": 0.6, "gen_scale": "balance", "vm_max": 1.08},
    {"name": "peak", "weight": 3, "load_scale": 1.2, "gen_scale": 1.1},
    {"name": "unit", "weight": 0.5, "out": ["gen:6", "gen:2#2"]},
    {"name": "trip", "weight": 0, "out": ["4-7", "2-3"], "vm_min": 0.9, "follows": "peak"},
]
WEIGHTS = np.array([1, 3, 0.5, 0]) / 4.5
CONTROLS = {"vg:*": {}, "vg:2": {"each": True}, "tap:*": {}, "qc:*": {}}


@pytest.fixture(scope="module")
def case():
    """With two generators at bus 2, and two at the slack."""
    case = case_fields("case14")
    case["gen"] = np.vstack([case["gen"], case["gen"][:2]])
    case["gen"][-2:, 1:5] = [[20, 0, 30, -30], [10, 0, 15, -5]]
    del case["gencost"]
    return case


@pytest.fixture(scope="module")
def study(case):
    return jaxorpd.load(case, conditions=CONDITIONS, controls=CONTROLS)


def near(study, count):
    shares = np.random.default_rng(0).uniform(0.3, 0.9, (count, len(study.controls)))
    return study.from_unit(shares)


def test_points_have_pypowers_figures_and_violations_in_each_condition(case, study):
    assert [name for name in study.names if "@" in name] == ["vg:2@night", "vg:2@peak", "vg:2@unit"]
    x = near(study, 3)
    for row, point in zip(x, study.points(x), strict=True):
        expected, flow = in_each(case, point.controls, CONDITIONS), study.power_flow(row)
        for k, (found, own) in enumerate(zip(point.details["conditions"], expected, strict=True)):
            assert found["objectives"] == pytest.approx(own.objectives, abs=1e-6)
            named = {(v.what, v.where) for v in point.violations if v.condition == found["name"]}
            assert named == own.broken and found["feasible"] == (not named)
            assert found["lowest_voltage"]["vm"] == pytest.approx(own.vm.min())
            for name in ("vm", "pg", "qg"):
                assert getattr(flow, name)[k] == pytest.approx(getattr(own, name), abs=1e-5)
        for name in ("loss", "vd", "lindex"):
            mean = WEIGHTS @ [each.objectives[name] for each in expected]
            assert point.objectives[name] == pytest.approx(mean, abs=1e-6)
        worst = max(each.objectives["lindex"] for each in expected[:3])
        assert point.objectives["lindex_worst"] == pytest.approx(worst)
        assert point.violations and Point.from_dict(point.to_dict()) == point


def test_the_compiled_evaluation_agrees_in_groups_of_any_size(study, monkeypatch):
    x, names = near(study, 40), ("loss", "vd", "lindex", "lindex_worst", "weighted")
    whole, points = study.evaluate(x, names), study.points(x, names)
    for name in names:
        assert whole.objectives[name] == pytest.approx(
            [p.objectives[name] for p in points], abs=1e-5
        )
    assert whole.feasible.tolist() == [each.feasible for each in points]
    per_unit = [
        sum(abs(v.value - v.limit) / (100 if v.what.startswith("qg") else 1) for v in p.violations)
        for p in points
    ]
    assert whole.violation == pytest.approx(per_unit, abs=1e-6)
    monkeypatch.setattr(candidates, "_NUMBERS_AT_ONCE", 500)
    assert np.array_equal(study.evaluate(x, names).objectives["loss"], whole.objectives["loss"])


def test_gradients_match_central_differences(study, monkeypatch):
    monkeypatch.setattr(candidates, "_NUMBERS_AT_ONCE", 200)  # two groups, one padded
    x, names = near(study, 3), ("loss", "lindex")

    def total(x, evaluate):
        out = evaluate(x, names)
        return out.objectives["loss"] + 50 * out.objectives["lindex"] + out.violation

    gradient = jax.jit(jax.grad(lambda x: total(x, study.evaluate).sum()))(x)
    steps = 1e-6 * np.eye(x.shape[1])
    for row, slopes in zip(x, gradient, strict=True):
        up, down = (
            total(row + sign * steps, lambda x, names: study.evaluator(names, batch="few")(x))
            for sign in (1, -1)
        )
        assert slopes == pytest.approx((up - down) / 2e-6, rel=1e-4, abs=1e-3)


@pytest.mark.parametrize("switching", [False, True])
def test_the_programme_is_the_power_flow_of_each_condition(case, switching):
    limits = {"branches": True, "branch_mva": {"1-2": 150, "4-7": 20}, "slack_p": True}
    conditions = [*CONDITIONS, {"name": "rated", "limits": {"rating_scale": 1.2, "vm_max": 1.03}}]
    study = jaxorpd.load(
        case, conditions=conditions, controls=CONTROLS, limits=limits, enforce_q_limits=switching
    )
    p, x = study.capabilities.nlp(("loss", "vd", "lindex", "lindex_worst")), near(study, 2)
    parts = [p.equations, p.limited, *p.terms.values()]
    figures = casadi.Function("figures", [p.controls, p.states], parts)
    for row, states, point in zip(x, p.states_at(x), study.points(x), strict=True):
        equations, limited, loss, vd, lindex, worst = (
            each.full().ravel() for each in figures(row / p.units, states)
        )
        assert np.abs(equations).max() < 1e-7
        found = [loss.sum(), np.abs(vd).sum(), lindex.reshape(4, -1).max(1).sum(), worst.max()]
        assert found == pytest.approx(list(point.objectives.values()), abs=2e-6)
        _, lower, upper, tolerance = study.limits
        beyond = np.flatnonzero(np.maximum(lower - limited, limited - upper) > tolerance)
        named = {
            (e[0][int(limited[k] > upper[k])], *e[1:]) for k in beyond for e in [p.elements[k]]
        }
        assert named == {(each.what, each.where, each.condition) for each in point.violations}


def test_generators_switch_by_the_limits_of_their_condition(case):
    study = jaxorpd.load(case, conditions=CONDITIONS[1:3], enforce_q_limits=True)
    x = near(study, 2)
    for row, flow in zip(x, np.asarray(study.power_flow(x).vm), strict=True):
        for keys, vm in zip(CONDITIONS[1:3], flow, strict=True):
            alone = jaxorpd.load(
                in_condition(case, study.named(row), **keys), enforce_q_limits=True
            )
            assert vm == pytest.approx(np.asarray(alone.power_flow().vm), abs=1e-8)
    assert study.points(x)[0].details["switched"]


def test_a_narrower_limit_also_holds_at_a_generator():
    study = jaxorpd.load(case9(), conditions=[{"name": "a"}, {"name": "b", "vm_max": 1.03}])
    point = study.points(study.vector({"vg:1": 1.04, "vg:2": 1.0, "vg:3": 1.0}))[0]
    assert [(v.what, v.where, v.condition) for v in point.violations] == [("vm_max", 1, "b")]


def test_more_hours_compile_nothing():
    def day(hours):
        scales = np.linspace(0.7, 1.1, hours)
        return jaxorpd.load(case9(), conditions=[{"load_scale": each} for each in scales])

    x = near(day(2), 5)
    day(2).evaluate(x, "loss")
    with compilations() as events:
        loss = day(240).evaluate(x, "loss").objectives["loss"]
    assert not events
    assert loss == pytest.approx([p.objectives["loss"] for p in day(240).points(x)])


def test_a_condition_that_diverges_is_named_and_makes_the_point_infeasible():
    study = jaxorpd.load(case9(), conditions=[{}, {"name": "far", "weight": 0, "load_scale": 2.2}])
    (point,) = study.points(study.lower)
    assert not point.converged and not point.feasible and point.objectives["loss"] is None
    assert [each["converged"] for each in point.details["conditions"]] == [True, False]
    assert study.evaluator(("loss",), batch="few")(study.lower[None]).violation == np.inf


def test_the_written_network_has_only_the_shared_settings(case, study, tmp_path):
    x = near(study, 1)[0]
    (tmp_path / "best.m").write_text(study.export(x)["best.m"])
    written = jaxorpd.load(tmp_path / "best.m")
    shared = {name: value for name, value in study.named(x).items() if "@" not in name}
    assert written.named(written.initial) == pytest.approx(shared | {"vg:2": 1.045})
    tables = pickle.loads(pickle.dumps(study)).tables(x)
    assert tables["buses"]["vm"] == pytest.approx(runpf(in_condition(case, shared))[0]["bus"][:, 7])
    assert tables["conditions"]["condition"] == study.conditions
    assert tables["conditions"]["vg:2"] == x[[1, 2, 3, 2]].tolist()


def mixed_net():
    net = high_voltage()
    pp.create_line(net, 0, 2, 30, "149-AL1/24-ST1A 110.0")
    middle, low = pp.create_bus(net, 20), pp.create_bus(net, 10)
    for _ in range(2):
        pp.create_transformer3w(net, 1, middle, low, "63/25/38 MVA 110/20/10 kV")
    pp.create_gen(net, 2, 12, vm_pu=1.01, scaling=0.9)
    pp.create_load(net, 2, 9, 3, const_z_p_percent=40, const_i_q_percent=30, name="Mill")
    pp.create_load(net, middle, 6, 2, scaling=0.8)
    pp.create_motor(net, low, 2, 0.85)
    pp.create_asymmetric_load(net, low, 0.3, 0.2, 0.1, 0.1)
    pp.create_ward(net, 1, 1, 0.5, 0, 0)
    pp.create_sgen(net, low, 4, 0.5, min_q_mvar=-2, max_q_mvar=2, max_p_mw=4.5, scaling=0.9)
    pp.create_sgen(net, middle, 3, 0.4)
    pp.create_storage(net, middle, 1, 5)
    return net


def by_runpp(net, keys):
    net = copy.deepcopy(net)
    for table in ("load", "motor", "asymmetric_load"):
        net[table].scaling *= keys.get("load_scale", 1)
    for table in ("gen", "sgen"):
        net[table].p_mw *= keys.get("gen_scale", 1)
    for name in keys.get("out", ()):
        table, index = name.split(".")
        net[table].loc[int(index), "in_service"] = False
    pp.runpp(net, numba=False, lightsim2grid=False, tolerance_mva=1e-9)
    return net


def test_pandapowers_elements_scale_and_go_out_as_in_runpp():
    conditions = [
        {"load_scale": 1.3, "gen_scale": 1.4, "name": "sun"},
        {"load_scale": 0.5, "gen_scale": 0, "out": ["line.2", "sgen.0"]},
        {"out": ["trafo3w.1", "sgen.1"]},
        {"out": ["gen.0"], "load_scale": 1.1},
    ]
    net = mixed_net()
    study = jaxorpd.load(net, conditions=conditions, controls={"vg:*": {}, "q:sgen.0": {}})
    x = study.vector({"q:sgen.0": -0.9})
    net.sgen.loc[0, "q_mvar"] = -1
    for vm, keys in zip(study.power_flow(x).vm, conditions, strict=True):
        assert vm == pytest.approx(by_runpp(net, keys).res_bus.vm_pu.to_numpy(), abs=1e-7)
    p = study.capabilities.nlp(("loss",))
    equations = casadi.Function("equations", [p.controls, p.states], [p.equations])
    assert np.abs(equations(x / p.units, p.states_at(x[None])[0]).full()).max() < 1e-7
    assert study.power_flow(x).qg[0, 1] == pytest.approx(
        by_runpp(net, conditions[0]).res_gen.q_mvar[0], abs=1e-5
    )
    reported = study.points(x)[0].details["unenforced"]
    beyond = {"what": "pg_max", "where": "sgen.0", "value": 5.04, "limit": 4.5, "condition": "sun"}
    assert beyond in reported


def test_a_table_sets_single_loads_and_generators(tmp_path):
    (tmp_path / "day.csv").write_text(
        "hour,load,Mill (kW),qd:load.0,sgen.1,storage.0,gen_scale\n1,0.9,4500,12,1.5,-2,balance\n"
    )
    net = mixed_net()
    net.load[["const_z_p_percent", "const_i_q_percent"]] = 0.0
    study = jaxorpd.load(net, conditions=str(tmp_path / "day.csv"))
    scale = study.points(study.initial)[0].details["conditions"][0]["gen_scale"]
    net.load.loc[1, ["p_mw", "q_mvar"]] = 4.5 / 0.9, 1.5 / 0.9
    net.load.loc[0, "q_mvar"], net.storage.loc[0, "p_mw"] = 12 / 0.9, -2
    net.sgen.loc[1, "p_mw"] = 1.5 / scale
    solved = by_runpp(net, {"load_scale": 0.9, "gen_scale": scale})
    assert study.power_flow().vm[0] == pytest.approx(solved.res_bus.vm_pu.to_numpy(), abs=1e-7)
    losses = solved.res_line.pl_mw.sum() + solved.res_trafo3w.pl_mw.sum()
    assert solved.res_ext_grid.p_mw[0] == pytest.approx(losses, abs=1e-6)


def test_a_power_factor_holds_at_each_conditions_power():
    net = medium_voltage()
    pp.create_sgen(net, 2, 4)
    conditions = [{"name": "noon"}, {"name": "dusk", "gen_scale": 0.25}]

    def reach(**keys):
        controls = {"q:*": {"power_factor": 0.8, **keys}}
        return jaxorpd.load(net, conditions=conditions, controls=controls).upper

    assert reach() == pytest.approx([0.75])
    assert reach(each=True) == pytest.approx([3, 0.75])


def test_new_units_serve_all_conditions(case):
    plan = {"dg": {"count": 1, "max_mw": 20}, "controls": CONTROLS}
    study = jaxorpd.load(case, conditions=CONDITIONS, **plan)
    (point,) = study.points(study.vector({"dg1:mw": 11, "dg1:bus": 14, "vg:2": 1.03}))
    controls = {name: value for name, value in point.controls.items() if name[:2] != "dg"}
    less = [keys | {"pd": {14: 14.9 * keys.get("load_scale", 1) - 11}} for keys in CONDITIONS[1:]]
    losses = [each["objectives"]["loss"] for each in point.details["conditions"][1:]]
    assert losses == pytest.approx([e.objectives["loss"] for e in in_each(case, controls, less)])
    assert study.names[study.sited[0].size] == "dg1:mw"


@pytest.mark.parametrize("gen_scale", [0.8, "balance"])
def test_gen_scale_is_a_key_of_plain_studies(case, gen_scale):
    study = jaxorpd.load(case, load_scale=1.1, gen_scale=gen_scale)
    expected = runpf(in_condition(case, {}, load_scale=1.1, gen_scale=gen_scale))[1]
    assert study.points(study.initial)[0].objectives["loss"] == pytest.approx(expected)

    study = jaxorpd.load(mixed_net(), load_scale=1.1, gen_scale=gen_scale)
    net = by_runpp(pp.from_json_string(study.export(study.initial)["best.json"]), {})
    scale = net.gen.p_mw[0] / 12
    assert net.sgen.p_mw.tolist() == pytest.approx([4 * scale, 3 * scale])
    load = 1.1 * (40 + 9 + 4.8 + 2 + 0.6) + 1 + 1
    assert scale == pytest.approx(load / (10.8 + 3.6 + 3) if gen_scale == "balance" else 0.8)
    assert study.power_flow().vm == pytest.approx(net.res_bus.vm_pu.to_numpy(), abs=1e-7)
