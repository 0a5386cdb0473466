"""The objectives that are computed only when named, against PYPOWER and pandapower."""

import jax
import networkx
import numpy as np
import pandapower as pp
import pytest

import jaxorpd
from command_line import run
from jaxorpd.grid.io.matpower import columns as c
from networks import case9, case_fields, runpf
from small_nets import medium_voltage, written

pytestmark = pytest.mark.filterwarnings("ignore::jaxorpd.Notice")
RELEASED = {"loss", "vd", "lindex", "vd2", "weighted"}


def solved_by_pypower(study, x, folder):
    """The written network's buses and branches in service, with its base."""
    (folder / "best.m").write_text(study.export(x)["best.m"])
    solved, _ = runpf(case_fields(folder / "best"))
    return solved["bus"], solved["branch"][solved["branch"][:, c.BR_STATUS] > 0], solved["baseMVA"]


def series_q(bus, branch, base):
    """As MATPOWER's get_losses computes it."""
    voltage = bus[:, c.VM] * np.exp(1j * np.deg2rad(bus[:, c.VA]))
    at_from, at_to = voltage[branch[:, :2].astype(int).T - 1]
    ratio = np.where(branch[:, c.TAP], branch[:, c.TAP], 1)
    across = at_from / (ratio * np.exp(1j * np.deg2rad(branch[:, c.SHIFT]))) - at_to
    return base * (abs(across) ** 2 / (branch[:, c.BR_R] - 1j * branch[:, c.BR_X])).imag.sum()


def stability_indices(bus, branch, base):
    """By the bus that each branch feeds."""
    depth = networkx.shortest_path_length(networkx.Graph(branch[:, :2].tolist()), 1)
    indices = {}
    for start, end, r, x, *_, pf, qf, pt, qt in branch[:, :17]:
        feeding, fed, p, q = (
            (start, end, pt, qt) if depth[start] < depth[end] else (end, start, pf, qf)
        )
        v, p, q = bus[int(feeding) - 1, c.VM], -p / base, -q / base
        indices[int(fed)] = v**4 - 4 * (p * x - q * r) ** 2 - 4 * (p * r + q * x) * v**2
    return indices


def test_the_33_bus_feeder_has_its_published_figures(tmp_path):
    study = jaxorpd.load(case_fields("case33bw"))
    found = study.points(study.initial, ["qloss", "vsi_inverse"])[0].objectives
    assert found["qloss"] == pytest.approx(0.135141, abs=5e-7)
    assert 1 / found["vsi_inverse"] == pytest.approx(0.6951, abs=5e-5)
    indices = stability_indices(*solved_by_pypower(study, study.initial, tmp_path))
    assert min(indices, key=indices.get) == 18


def test_qloss_leaves_out_charging_and_follows_taps_and_shifts(tmp_path):
    case = case9(("branch", 3, [c.TAP, c.SHIFT], [1.02, 4]))
    study = jaxorpd.load(case, controls={"vg:*": {}, "tap:3-6": {}, "tap:4-5": {}})
    x = study.from_unit(np.random.default_rng(0).uniform(0.2, 0.8, (3, len(study.controls))))
    for row, point in zip(x, study.points(x, ["qloss"]), strict=True):
        expected = series_q(*solved_by_pypower(study, row, tmp_path))
        assert point.objectives["qloss"] == pytest.approx(expected, rel=1e-7)


def test_qloss_is_pandapowers_where_nothing_is_charged():
    net = medium_voltage(transformers=2)
    net.line["c_nf_per_km"] = net.trafo["i0_percent"] = net.trafo["pfe_kw"] = 0.0
    net.trafo["tap_side"] = ["hv", "lv"]
    study = jaxorpd.load(net)
    x = study.vector({"tap:trafo.0": -2, "tap:trafo.1": 3})
    pp.runpp(moved := written(study, x), numba=False, tolerance_mva=1e-9)
    expected = moved.res_line.ql_mvar.sum() + moved.res_trafo.ql_mvar.sum()
    assert study.points(x, ["qloss"])[0].objectives["qloss"] == pytest.approx(expected, rel=1e-7)


def test_the_feeding_end_follows_the_switches_and_not_the_file_or_the_flow(tmp_path):
    case = case_fields("case33bw")
    case["branch"][::2, :2] = case["branch"][::2, 1::-1]
    study = jaxorpd.load(case, switches="all", dg={"count": 2, "min_mw": 1, "max_mw": 3})
    x = study.repaired(study.from_unit(np.random.default_rng(1).random((12, len(study.controls)))))
    out = study.evaluate(x, ["vsi_inverse", "qloss"])
    assert out.converged.sum() > 6
    for k in np.flatnonzero(out.converged):
        solved = solved_by_pypower(study, x[k], tmp_path)
        least = min(stability_indices(*solved).values())
        assert out.objectives["vsi_inverse"][k] == pytest.approx(1 / least, rel=1e-6)
        assert out.objectives["qloss"][k] == pytest.approx(series_q(*solved), rel=1e-6)


@pytest.mark.parametrize("side", ["hv", "lv"])
def test_a_transformers_index_follows_its_tap(side):
    net = medium_voltage()
    net.trafo["tap_side"], net.trafo["i0_percent"], net.trafo["pfe_kw"] = side, 0.0, 0.0
    net.line["in_service"], net.load["bus"] = False, 1
    study = jaxorpd.load(net)
    for position in (-4, 5):
        x = study.vector({"tap:trafo.0": position})
        pp.runpp(moved := written(study, x), numba=False, tolerance_mva=1e-9)
        # The index is the discriminant of the receiving voltage's equation: (|Vj|² - |Z I|²)².
        flow = moved.res_trafo.iloc[0]
        drop = np.hypot(flow.pl_mw, flow.ql_mvar) / np.hypot(flow.p_lv_mw, flow.q_lv_mvar)
        found = study.points(x, ["vsi_inverse"])[0].objectives["vsi_inverse"]
        assert 1 / found == pytest.approx((flow.vm_lv_pu**2 * (1 - drop**2)) ** 2, rel=1e-7)


def test_they_are_computed_only_if_they_are_named_or_the_studys_own():
    plain, own = (jaxorpd.load(case9(), objectives=name) for name in ("loss", "qloss"))
    for study, names in ((plain, RELEASED), (own, RELEASED | {"qloss"})):
        assert set(jax.eval_shape(study.evaluate, study.initial).objectives) == names
        assert ("qloss" in study.points(study.initial)[0].objectives) == (study is own)


def test_a_meshed_network_is_refused_for_vsi_inverse_wherever_it_is_named():
    study = jaxorpd.load("ieee30_19")
    for attempt in (
        lambda: study.evaluate(study.initial, "vsi_inverse"),
        lambda: jaxorpd.solve(study, objectives=["loss", "vsi_inverse"]),
        lambda: jaxorpd.load("ieee30_19", objectives="vsi_inverse"),
    ):
        with pytest.raises(jaxorpd.InputError, match="radial networks, and this one is meshed"):
            attempt()


def test_a_users_function_keeps_the_name_of_a_later_objective():
    def vsi_inverse(x):
        return x[:, 0]

    own = {"qloss": lambda x: x[:, 1], "vsi_inverse": vsi_inverse}
    best = jaxorpd.solve(case9(), "nsga2", own, population=4, iterations=1).best
    assert [best.objectives[name] for name in own] == [best.controls[n] for n in ("vg:2", "vg:1")]


@pytest.mark.parametrize("name", ["qloss", "vsi_inverse"])
def test_auto_finds_the_best_of_a_scan(name):
    study = jaxorpd.load(case_fields("case33bw"), controls={"qc:30": {"max": 8}})
    scan = study.evaluator((name,), batch="few")(np.linspace(0, 8, 161)[:, None])
    best = jaxorpd.solve(study, objectives=name).best
    least = scan.objectives[name][scan.feasible].min()
    assert best.feasible and 0.998 * least < best.objectives[name] < least + 1e-7


def test_a_sweep_and_its_report_name_them(tmp_path):
    (file := tmp_path / "sweep.toml").write_text(
        'studies = ["radial33_dg"]\nalgorithms = ["nsga2"]\nseeds = 2\npopulation = 8\n'
        'iterations = 2\nobjectives = [["qloss", "vsi_inverse"]]\n'
    )
    assert run("sweep", str(file), "--out", str(tmp_path / "out")).exit_code == 0
    assert "qloss+vsi_inverse" in (tmp_path / "out" / "runs.csv").read_text()
    assert "Reactive loss (Mvar)" in (tmp_path / "out" / "report.html").read_text("utf-8")
