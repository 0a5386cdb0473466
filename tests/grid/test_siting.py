"""New units and switch states, against PYPOWER and pandapower on networks edited by hand."""

import copy

import jax
import numpy as np
import pandapower as pp
import pandapower.networks
import pytest

import jaxorpd
from by_pandapower import solved
from command_line import run
from jaxorpd.analysis.sensitivity import sensitivities
from jaxorpd.grid.io.matpower import columns as c
from jaxorpd.grid.io.matpower.reader import read_m
from jaxorpd.grid.load import load_dispatch
from jaxorpd.support.errors import InputError, Notice
from networks import MATPOWER, case9, case_fields, runpf
from small_nets import loss_by_runpp, written

pytestmark = [
    pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning"),
    pytest.mark.filterwarnings("ignore::jaxorpd.support.errors.Notice"),
]
EVERYTHING = {
    "switches": "all",
    "dg": {"count": 2, "min_mw": 0.2, "max_mw": 1, "power_factor": [0.8, 1], "max_total_mw": 1.5},
    "capacitors": {"count": 2, "max_mvar": 0.6, "step": 0.15},
}


@pytest.fixture(scope="module")
def baran_wu():
    study = jaxorpd.load(MATPOWER / "case33bw.m", **EVERYTHING)
    x = np.array(study.sample(jax.random.key(0), 70))
    return study, x, jax.device_get(study.evaluate(x))


def edited(settings):
    """Generators as negative loads, which is not how they are written."""
    case = case_fields("case33bw")
    bus, branch = case["bus"], case["branch"]
    for k in (1, 2):
        mw, power_factor = settings[f"dg{k}:mw"], settings[f"dg{k}:pf"]
        at = int(settings[f"dg{k}:bus"]) - 1
        bus[at, [c.PD, c.QD]] -= mw, mw * np.tan(np.arccos(power_factor))
        bus[int(settings[f"cap{k}:bus"]) - 1, c.BS] += settings[f"cap{k}:mvar"]
    branch[:, c.BR_STATUS] = [
        f"{a:.0f}-{b:.0f}" not in settings["switches"] for a, b in branch[:, :2]
    ]
    return case


def test_random_plans_cost_what_pypower_says_and_so_do_their_files(baran_wu, tmp_path):
    study, x, out = baran_wu
    rows = np.flatnonzero(out.converged)
    assert len(rows) > 50
    for k in rows[:8]:
        settings = study.named(x[k])
        flow, loss = runpf(edited(settings))
        assert out.objectives["loss"][k] == pytest.approx(loss, abs=1e-6)
        within = flow["bus"][:, c.VM].min() >= 0.9 and flow["bus"][:, c.VM].max() <= 1.1
        assert out.feasible[k] == (within and settings["dg1:mw"] + settings["dg2:mw"] <= 1.5)
        np.testing.assert_allclose(study.power_flow(x[k]).pf, flow["branch"][:, 13], atol=1e-6)
        (tmp_path / "best.m").write_text(study.export(study.vector(settings))["best.m"])
        back = read_m(tmp_path / "best.m").fields
        assert runpf(back)[1] == pytest.approx(loss, abs=1e-6)
        built = np.count_nonzero([settings["dg1:mw"], settings["dg2:mw"]])
        assert len(back["gencost"]) == len(back["gen"]) == 1 + built
    assert out.objectives["lindex"][k] == pytest.approx(
        solved(edited(settings), {}).lindex, abs=1e-6
    )
    closed = study.tables(x[k])["branches"]["in_service"]
    assert closed == (edited(settings)["branch"][:, c.BR_STATUS] > 0).tolist()


def test_the_gradient_by_sizes_and_power_factors_is_pypowers(baran_wu):
    study, x, out = baran_wu
    row = x[np.nanargmin(out.objectives["loss"])]
    slope = sensitivities(study, row, "loss")["loss"]
    for name in ("dg1:mw", "dg2:pf", "cap1:mvar"):
        up, down = (study.named(row) for _ in range(2))
        up[name], down[name] = up[name] + 1e-4, down[name] - 1e-4
        rise = runpf(edited(up))[1] - runpf(edited(down))[1]
        assert slope[name] == pytest.approx(rise / 2e-4, rel=1e-4)
    assert slope["dg1:bus"] == slope["open1"] == 0


def test_as_given_no_unit_is_built_and_the_ties_are_open(baran_wu):
    study = baran_wu[0]
    point = study.points(study.initial)[0]
    assert point.feasible and point.objectives["loss"] == pytest.approx(0.202677, abs=1e-6)
    assert point.controls["switches"] == ("21-8", "9-15", "12-22", "18-33", "25-29")
    too_small = study.points(study.vector({"dg1:mw": 0.1, "dg1:bus": 7}))[0]
    assert [(each.what, each.where) for each in too_small.violations] == [("control_min", "dg1:mw")]


def test_a_network_that_is_meshed_as_given_is_solved_so_and_is_not_feasible():
    study = jaxorpd.load(case9(), switches="all")
    point = study.points(study.initial)[0]
    assert point.objectives["loss"] == pytest.approx(runpf(case9())[1], abs=1e-6)
    assert [(each.what, each.where) for each in point.violations] == [("not_radial", "switches")]
    np.testing.assert_array_equal(study.vector(point.controls), study.initial)


def test_a_cable_that_is_open_at_one_end_stays_charged_as_in_runpp():
    net = pandapower.networks.create_cigre_network_mv()
    pp.create_switch(net, 8, 9, "l")
    pp.create_switch(net, 4, 3, "l")
    names = ["line.12", "line.13", "line.14", "switch.8", "switch.9", "line.7"]
    study = jaxorpd.load(net, switches=names, dg={"max_mw": 2}, capacitors={"buses": [5, 11]})
    as_given = study.points(study.initial)[0]
    assert as_given.objectives["loss"] == pytest.approx(loss_by_runpp(net), abs=1e-7)

    units = {"dg1:mw": 1.5, "dg1:bus": 10, "cap1:mvar": 0.4, "cap1:bus": 11}
    x = study.vector(units | {"switches": "switch.8, switch.9, line.7"})
    expected = copy.deepcopy(net)
    expected.switch.closed = ~expected.switch.index.isin([8, 9])
    expected.line.loc[7, "in_service"] = False
    pp.create_sgen(expected, 10, 1.5)
    pp.create_shunt(expected, 11, -0.4)
    loss = loss_by_runpp(expected)
    assert study.points(x)[0].objectives["loss"] == pytest.approx(loss, abs=1e-7)
    back = written(study, x)
    assert loss_by_runpp(back) == pytest.approx(loss, abs=1e-7)
    assert back.switch.closed.tolist() == expected.switch.closed.tolist()


@pytest.mark.parametrize(
    ("name", "kw", "chosen"),
    [
        ("radial33_switches", 139.551, {("7-8", "9-10", "14-15", "32-33", "25-29")}),
        ("radial33_dg", 71.457, {"14", "24", "30"}),
    ],
)
def test_auto_finds_the_known_optimum_and_writes_it(name, kw, chosen, tmp_path):
    result = jaxorpd.solve(name, population=20, iterations=5)
    assert result.best.feasible
    assert 1e3 * result.best.objectives["loss"] == pytest.approx(kw, abs=1e-3)
    assert {v for v in result.best.controls.values() if not isinstance(v, float)} == chosen
    jaxorpd.save(result, jaxorpd.load(name), tmp_path / "out")
    assert 1e3 * runpf(read_m(tmp_path / "out" / "best.m").fields)[1] == pytest.approx(kw, abs=1e-3)
    [again] = jaxorpd.audit(name, tmp_path / "out" / "result.json")[:1]
    assert again.controls == result.best.controls


@pytest.mark.parametrize(
    "text",
    [
        "Method;Open switches;DG buses;DG sizes (kW)\nA;7, 9, 14, 32, 37;14, 24;754, 1099",
        "Method;Open switches;DG buses;DG sizes\nA;7 - 9 - 14 - 32 - 37;14, 24;754 kW, 1099 kW",
        "Method,Tie lines,Size in MW (bus)\nA,7-9-14-32-37,0.754 (14) 1.099 (24)",
        "Method,Tie lines,DG bus (size in kW)\nA,7-9-14-32-37,14 (754) 24 (1099)",
        "Method,Tie lines,DG buses,DG sizes (kW)\nA,7-9-14-32-37,14-24,754-1099",
        "Method,Tie lines,DG bus,DG size (kW),Loss (kW)\nA,7-9-14-32-37,14,754,80\n,,24,1099,",
        "Method,Tie lines,Bus (size in MW)\nA,7-9-14-32-37,14 (0.754)\n,,24 (1.099)",
        "Method,Tie lines,Bus (size in MW)\nA,7-9-14-32-37,14 (0.754)-24 (1.099)",
        "Item,A\nOpened switches,s7 s9 s14 s32 s37\nDG1 location,14\nSize of DG1 (kW),754\n"
        "DG2 location,24\nSize of DG2 (kW),1099",
    ],
)
def test_plans_are_read_as_papers_print_them(text, tmp_path):
    study = jaxorpd.load("radial33_dg", switches="all")
    (tmp_path / "plans.csv").write_text(text)
    [point] = jaxorpd.audit(study, tmp_path / "plans.csv")
    units = {"dg1:mw": 0.754, "dg1:bus": 14, "dg2:mw": 1.099, "dg2:bus": 24}
    assert point.controls == study.named(study.vector(units | {"switches": [7, 9, 14, 32, 37]}))


def test_a_line_with_a_loss_of_its_own_is_a_plan_of_its_own(tmp_path):
    lines = "A,6,2575,104\n,13,846,86\n,30,1159,\nB,14,,71\n,24,1099,\nC,6,10,200\nC,6,11,200"
    (tmp_path / "plans.csv").write_text(f"Method,DG bus,DG size (kW),Loss (kW)\n{lines}")
    points = jaxorpd.audit("radial33_dg", tmp_path / "plans.csv")
    sizes = [[each.controls[f"dg{k}:mw"] for k in (1, 2)] for each in points]
    assert sizes == [[2.575, 0], [0.846, 1.159], [0, 1.099], [0.01, 0], [0.011, 0]]


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ("Method;DG buses;DG sizes (kW)\nA;6;2,575", "dg2:bus is not given"),
        ("Method;DG size (MW)/bus\nA;2.575/6", "dg1:bus is not given"),
        (
            "Method;DG bus;DG size (kW);Loss\n;14;754;\nA;24;1099;71\n;30;1071;",
            "unclear which plan",
        ),
        ("7,9,14,32,37", "headed 'switches'"),
    ],
)
def test_a_table_that_leaves_a_plan_in_doubt_is_refused(baran_wu, text, problem, tmp_path):
    (tmp_path / "plans.csv").write_text(text)
    with pytest.raises(InputError, match=problem):
        jaxorpd.audit(baran_wu[0], tmp_path / "plans.csv")


def test_one_power_factor_in_a_table_holds_for_every_unit(baran_wu, tmp_path):
    (tmp_path / "plans.csv").write_text("Method;DG buses;DG sizes;PF\nA;14, 24;0.5, 0.6;0.9")
    [point] = jaxorpd.audit(baran_wu[0], tmp_path / "plans.csv")
    assert point.controls["dg1:pf"] == point.controls["dg2:pf"] == 0.9


def test_the_polish_keeps_a_total_that_binds():
    study = jaxorpd.load("radial33_dg", dg={"count": 2, "buses": [14, 30], "max_total_mw": 1})
    best = jaxorpd.solve(study, population=20, iterations=5).best
    assert best.feasible
    assert best.controls["dg1:mw"] + best.controls["dg2:mw"] == pytest.approx(1, abs=1e-5)


def test_there_are_no_more_generators_than_fit_in_their_total():
    dg = {"count": 4, "min_mw": 0.1, "max_total_mw": 0.3}
    with pytest.warns(Notice, match="room for 3 of the 4"):
        assert len(load_dispatch(MATPOWER / "case33bw.m", {"dg": dg}).siting.fleets[0].units) == 3


def test_the_summary_of_a_feeder_says_what_could_be_turned_on():
    assert 'switching, by switches = "all"; new generators' in " ".join(
        run("evaluate", MATPOWER / "case33bw.m").stdout.split()
    )
    assert "could turn on" not in " ".join(load_dispatch(case9(), {}).summary)


def test_ties_alone_leave_no_choice_and_a_notice_says_so():
    with pytest.warns(Notice, match="one radial state only"):
        load_dispatch(MATPOWER / "case33bw.m", {"switches": [33, 34, 35, 36, 37]})


def test_an_open_switch_that_alone_feeds_a_bus_is_closed_with_a_notice():
    case = case_fields("case33bw")
    case["branch"][0, c.BR_STATUS] = 0
    with pytest.warns(Notice, match="with 1-2 closed"):
        load_dispatch(case, {"switches": "all"})


@pytest.mark.parametrize(
    ("network", "settings", "problem"),
    [
        ("case33bw", {"switches": ["7-8", "9-10"]}, "none lies on a loop"),
        ("case69", {"switches": "all"}, "none lies on a loop"),
        ("case14", {"switches": ["1-2"]}, "allow no radial state"),
        ("case33bw", {"switches": ["7-9"]}, "unknown branch '7-9'"),
        ("case33bw", {"switches": "all", "controls.tap:7-8": {}}, "while tap:7-8 moves"),
        ("case33bw", {"dg.buses": [5, 34]}, "unknown bus '34'"),
        ("case33bw", {"capacitors.buses": [1]}, "bus 1 holds its voltage"),
        ("case33bw", {"dg": {"min_mw": 2, "max_mw": 1}}, "give a max_mw above 2"),
        ("case33bw", {"dg": {"min_mw": 2, "max_mw": 3, "max_total_mw": 1}}, "at least the min_mw"),
        ("case33bw", {"dg.power_factor": 90}, "from 0.1 to 1"),
        ("case33bw", {"dg.power_factor": [-1, 1]}, "either supply Q"),
        ("case33bw", {"dg.power_factor": [-0.9, 0.9]}, "either supply Q"),
        ("case33bw", {"capacitors": {"max_mvar": 1, "step": 2}}, "give a max_mvar above 2"),
    ],
)
def test_bad_plans_are_refused(network, settings, problem):
    with pytest.raises(InputError, match=problem):
        load_dispatch(MATPOWER / f"{network}.m", settings)
