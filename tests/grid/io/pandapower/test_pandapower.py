import copy
import functools
import json
import pickle
import sys

import numpy as np
import pandapower as pp
import pandapower.networks as examples
import pandas as pd
import pytest
from pandapower.control import DiscreteTapControl
from pandapower.converter.pypower import to_ppc

from jaxorpd.grid.dispatch.device import Edit
from jaxorpd.grid.load import load_dispatch, load_grid, study_template
from jaxorpd.support.errors import InputError, Notice
from networks import solve_as_given

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")


@functools.cache
def _example(name):
    return getattr(examples, name)()


def example(name="example_simple"):
    return copy.deepcopy(_example(name))


def runpp(net):
    """The loss in MW and each bus's voltage."""
    pp.runpp(net, numba=False, lightsim2grid=False, tolerance_mva=1e-9)
    tables = ("line", "trafo", "trafo3w", "impedance")
    loss = sum(net[f"res_{name}"].pl_mw.sum() for name in tables)
    loss += (net.res_switch.p_from_mw + net.res_switch.p_to_mw)[net.switch.z_ohm > 0].sum()
    result = net.res_bus.loc[net.bus.index]
    return loss, result.vm_pu.to_numpy() * np.exp(1j * np.deg2rad(result.va_degree.to_numpy()))


def assert_same_solution(ours, theirs):
    assert ours[0] == pytest.approx(theirs[0], abs=1e-6)
    np.testing.assert_allclose(ours[1], theirs[1], atol=1e-7)


@pytest.mark.parametrize(
    ("name", "loss"),
    [
        ("create_cigre_network_mv", 0.303582),
        ("mv_oberrhein", 1.017697),
        ("create_kerber_landnetz_freileitung_1", None),
        ("example_multivoltage", None),
    ],
)
def test_an_example_network_matches_runpp(name, loss):
    net = example(name)
    ours = solve_as_given(load_dispatch(net, {}))
    assert_same_solution(ours, runpp(net))
    assert loss is None or ours[0] == pytest.approx(loss, abs=1e-6)


def test_iron_losses_and_tap_changer_types():
    net = example("create_cigre_network_mv")
    taps = ["tap_side", "tap_neutral", "tap_min", "tap_max", "tap_step_percent", "tap_pos"]
    net.trafo[taps] = ["hv", 0, -9, 9, 1.5, -2]
    with pytest.warns(Notice, match="tap_changer_type is not set: tap:trafo.0, tap:trafo.1"):
        assert solve_as_given(load_dispatch(net, {}))[0] == pytest.approx(0.303582, abs=1e-6)
    net.trafo["tap_changer_type"] = "Ratio"
    assert solve_as_given(load_dispatch(net, {}))[0] == pytest.approx(0.281284, abs=1e-6)
    net.trafo[["tap_pos", "pfe_kw", "i0_percent"]] = [0, 30, 0.2]
    assert solve_as_given(load_dispatch(net, {}))[0] == pytest.approx(0.365169, abs=1e-6)
    with pytest.warns(Notice, match="branch_g"):
        converted = load_dispatch(to_ppc(net, init="flat"), {})
    assert solve_as_given(converted)[0] == pytest.approx(0.365169, abs=1e-6)


def every_element():
    """Scattered indices, and each element and kind of tap that we model."""
    net = pp.create_empty_network(sn_mva=10)
    for index, kv in {
        70: 110,
        3: 110,
        41: 20,
        8: 20,
        9: 20,
        500: 10,
        12: 20,
        13: 20,
        2: 20,
    }.items():
        pp.create_bus(net, kv, index=index, name=f"=bus {index}", in_service=index != 2)
    pp.create_ext_grid(net, 70, vm_pu=1.02, va_degree=10, index=4)
    pp.create_line(net, 70, 3, 20, "149-AL1/24-ST1A 110.0", index=7, parallel=2, df=0.8)
    for index, ends in {3: (41, 8), 5: (9, 12), 1: (41, 12), 2: (8, 9), 11: (12, 2)}.items():
        pp.create_line(net, *ends, 2, "NA2XS2Y 1x240 RM/25 12/20 kV", index=index)
    pp.create_switch(net, 8, 9, "b")
    pp.create_switch(net, 12, 1, "l", closed=False)
    pp.create_switch(net, 12, 13, "b", z_ohm=0.2, index=9)
    for index, side, degrees in ((6, "hv", 0), (2, "lv", 20)):
        pp.create_transformer(net, 3, 41, "25 MVA 110/20 kV", index=index, tap_pos=1)
        net.trafo.loc[index, ["tap_side", "tap_step_degree", "vn_lv_kv"]] = [side, degrees, 20.5]
    for index, side in ((5, "mv"), (1, "hv")):
        pp.create_transformer3w(net, 3, 12, 500, "63/25/38 MVA 110/20/10 kV", index=index)
        net.trafo3w.loc[index, ["tap_side", "tap_pos", "shift_mv_degree"]] = [side, -1, 150]
    pp.create_impedance(net, 41, 13, 0.01, 0.05, 10, rtf_pu=0.02, xtf_pu=0.04)
    for index, bus in ((9, 8), (4, 9)):
        pp.create_gen(net, bus, 2, 1.01, index=index, min_q_mvar=-30, max_q_mvar=30, scaling=0.9)
    pp.create_gen(net, 500, 1, 1.0, in_service=False)
    pp.create_load(net, 13, 9, 3, scaling=1.1)
    pp.create_load(net, 500, 5, 2)
    pp.create_sgen(net, 12, 1, 0.2)
    pp.create_storage(net, 41, 0.5, 1)
    pp.create_motor(net, 500, 0.4, 0.9)
    pp.create_ward(net, 41, 0.1, 0.1, 0.2, 0.1)
    pp.create_xward(net, 3, 1, 1, 0.5, 0.5, 0, 90, 1.01)
    pp.create_shunt(net, 500, -0.5, 0.01, vn_kv=11, step=1, max_step=4, index=3)
    pp.create_shunt(net, 13, 2, 0.02, index=1)
    return net


SETTINGS = {
    "vg:ext_grid.4": 1.04,
    "vg:gen.9": 1.03,
    "tap:trafo.6": -2,
    "tap:trafo.2": 3,
    "tap:trafo3w.5": 2,
    "tap:trafo3w.1": -3,
    "qc:shunt.3": 1.5,
    "qc:shunt.1": -0.7,
    "qc:bus.12": 0.8,
}


@pytest.fixture(scope="module")
def study():
    net = every_element()
    before = pp.to_json(net)
    study = load_grid(net, {"controls.qc:bus.12.max": 2, "controls.tap:trafo.2.min": -3})
    assert pp.to_json(net) == before
    return pickle.loads(pickle.dumps(study))


@pytest.fixture(scope="module")
def edited_by_hand():
    net = every_element()
    net.ext_grid["vm_pu"], net.gen["vm_pu"] = 1.04, 1.03
    net.trafo["tap_pos"], net.trafo3w["tap_pos"] = [-2, 3], [2, -3]
    net.shunt.loc[3, "step"], net.shunt.loc[1, "q_mvar"] = 3, 0.7
    pp.create_shunt(net, 12, -0.8)
    return net, runpp(net)


def test_controls_have_the_users_indices_and_real_steps(study):
    assert study.names == list(SETTINGS)
    assert study.lower.tolist() == [0.9, 0.9, -9, -3, -10, -10, 0, -2, 0]
    assert study.step.tolist() == [0, 0, 1, 1, 1, 1, 0.5, 0, 0]
    assert study.initial.tolist() == [1.02, 1.01, 1, 1, -1, -1, 0.5, -2, 0]


def test_controls_act_as_in_pandapower(study, edited_by_hand):
    net, theirs = edited_by_hand
    x = study.vector(SETTINGS)
    buses, generators, branches = (pd.DataFrame(each) for each in study.tables(x).values())
    voltages = buses.vm * np.exp(1j * np.deg2rad(buses.va_deg))
    assert_same_solution((study.points(x)[0].objectives["loss"], voltages), theirs)
    assert buses.bus.tolist() == net.bus.index.tolist()
    for name in ("ext_grid", "gen"):
        rows = generators[generators.element == name].set_index("index").fillna(0)
        results = net[f"res_{name}"].loc[rows.index]
        np.testing.assert_allclose(rows[["p_mw", "q_mvar"]], results[["p_mw", "q_mvar"]], atol=1e-5)
    for name in ("line", "trafo", "trafo3w"):
        rows = branches[branches.element == name].groupby("index")
        results = net[f"res_{name}"].sort_index()
        np.testing.assert_allclose(rows.loss_mw.sum(), results.pl_mw, atol=1e-6)
        known = results.loading_percent.notna()
        loading = rows.loading_percent.max()
        np.testing.assert_allclose(loading[known], results.loading_percent[known], atol=1e-4)


@pytest.mark.parametrize("between_steps", [{}, {"tap:trafo.6": 0.5, "qc:shunt.3": 0.7}])
def test_pandapower_solves_the_written_net_to_the_same_loss(study, between_steps):
    x = study.vector(SETTINGS | between_steps)
    net = pp.from_json_string(study.export(x)["best.json"], convert=True)
    stored = net.res_bus.vm_pu.copy()
    assert runpp(net)[0] == pytest.approx(study.points(x)[0].objectives["loss"], abs=1e-6)
    np.testing.assert_allclose(stored, net.res_bus.vm_pu.loc[stored.index], atol=1e-7)
    assert net.bus.name[500] == "=bus 500"


def test_a_file_keeps_its_controllers_and_gets_scaled_loads_and_held_voltages(tmp_path):
    net = example()
    DiscreteTapControl(net, 0, 0.99, 1.01)
    pp.to_json(net, str(tmp_path / "net.json"))
    with pytest.warns(Notice, match="1 controller"):
        (tmp_path / "a.toml").write_text(study_template(tmp_path / "net.json", tmp_path / "a.toml"))
        dispatch = load_dispatch(tmp_path / "a.toml", {"load_scale": 2})
    vm = [1.02] * 5 + [1.011, 1.0]
    written = pp.from_json_string(
        dispatch.file.export([Edit("vm", "gen.0", 1.05)], vm, [], [])["best.json"]
    )
    assert isinstance(written.controller.object[0], DiscreteTapControl)
    assert (written.gen.vm_pu[0], written.load.scaling[0]) == (1.011, 1.2)


def set_cells(table, **cells):
    return lambda net: net.update({table: net[table].assign(**cells)})


@pytest.mark.parametrize(
    ("edit", "notice"),
    [
        (set_cells("trafo", in_service=False), "bus 3, 4, 5, 6: in an island with no slack"),
        (set_cells("trafo", tap_max=np.nan), "no tap_min and tap_max: tap:trafo.0"),
        (set_cells("trafo", tap_changer_type="Ideal", tap_pos=2), "ideal phase shifter"),
        (lambda net: pp.set_user_pf_options(net, trafo_model="pi", algorithm="nr"), None),
        (lambda net: pp.create_dcline(net, 3, 6, 1, 0, 0, 1, 1, in_service=False), None),
    ],
)
def test_what_is_left_out_or_held_is_named_and_solved_as_in_pandapower(edit, notice, recwarn):
    net = example()
    edit(net)
    assert_same_solution(solve_as_given(load_dispatch(net, {})), runpp(net))
    notices = [str(each.message) for each in recwarn if each.category is Notice]
    assert [notice in each for each in notices] == ([True] if notice else [])


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda net: pp.create_dcline(net, 3, 6, 1, 0, 0, 1, 1), "dcline.0 in service"),
        (lambda net: pp.create_svc(net, 6, 1, -10, 1, 145), "svc.0 in service"),
        (set_cells("load", const_z_p_percent=np.nan), "load.0 needs a finite .* const_z_p_percent"),
        (set_cells("load", const_z_p_percent=60.0, const_i_p_percent=60.0), "less or equal to 100"),
        (lambda net: pp.set_user_pf_options(net, distributed_slack=True), "distributed_slack"),
        (lambda net: net.update(f_hz=np.nan), "f_hz must be a positive number"),
        (lambda net: net.update(sn_mva=0), "sn_mva must be a positive number"),
        (set_cells("load", bus=99), "load.0 has unknown bus = 99"),
        (set_cells("load", p_mw=np.nan), "load.0 needs a finite number, not p_mw"),
        (set_cells("line", length_km=0.0), "line.0 has no impedance"),
        (set_cells("gen", min_q_mvar=9.0), "gen.0 has a max_q_mvar below its min_q_mvar"),
        (set_cells("gen", bus=0), "ext_grid.0 and gen.0 hold bus 0 at different voltages"),
        (set_cells("ext_grid", in_service=False), "no slack"),
        (set_cells("bus", in_service=False), "no slack: bus 0 is out of service"),
    ],
)
def test_a_bad_net_is_refused_by_name(edit, message):
    net = example()
    edit(net)
    with pytest.raises(InputError, match=message):
        load_dispatch(net, {})


def test_a_tap_keeps_to_its_real_positions():
    with pytest.raises(InputError, match="position from -9 to 9"):
        load_dispatch(example(), {"controls.tap:trafo.0.max": 12})


@pytest.mark.parametrize("escaped", [False, True])
def test_a_file_cannot_run_code(tmp_path, monkeypatch, escaped):
    (tmp_path / "planted.py").write_text("class Thing: pass")
    monkeypatch.syspath_prepend(tmp_path)
    stored = json.loads(pp.to_json(example()))
    stored["_object"]["extra"] = {"_module": "planted", "_class": "Thing", "_object": "{}"}
    text = json.dumps(stored)
    if escaped:  # slips past the search for foreign objects, and still is never built
        (tmp_path / "a.json").write_text(text.replace('_module": "pl', '\\u005fmodule": "pl'))
        load_dispatch(tmp_path / "a.json", {})
    else:
        (tmp_path / "a.json").write_text(text)
        with pytest.raises(InputError, match="Python module 'planted'"):
            load_dispatch(tmp_path / "a.json", {})
    assert "planted" not in sys.modules


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[:5000], "truncated"),
        (lambda text: '{"vg:1": 1.0}', "not a net"),
        (lambda text: "[" * 100_000, "nested too deeply"),
        (lambda text: text.replace('\\"data\\"', '\\"rows\\"', 1), "table bus is damaged"),
        (lambda text: text.replace("110.0,", '\\"x\\",', 1), "bus.0 has vn_kv = 'x'"),
    ],
)
def test_a_damaged_file_is_refused(tmp_path, damage, message):
    (tmp_path / "a.json").write_text(damage(pp.to_json(example())))
    with pytest.raises(InputError, match=message):
        load_dispatch(tmp_path / "a.json", {})
