"""Each column of a net that holds a limit or an instruction, against runpp."""

import numpy as np
import pandapower as pp
import pandapower.networks as examples
import pandas as pd
import pytest
from pandapower.control.util.auxiliary import create_q_capability_characteristics_object
from pandapower.converter.matpower import to_mpc
from pandapower.converter.pypower import to_ppc

from jaxorpd.grid.load import load_dispatch
from jaxorpd.presentation.verdict import verdict
from jaxorpd.support.errors import InputError, Notice
from networks import as_given, broken
from small_nets import high_voltage, loss_by_runpp, medium_voltage, written

pytestmark = pytest.mark.filterwarnings(
    "ignore::DeprecationWarning", "ignore::FutureWarning", "ignore::jaxorpd.support.errors.Notice"
)


def with_curve(net, table):
    net["q_capability_curve_table"] = pd.DataFrame(
        {
            "id_q_capability_curve": [0, 0, 0],
            "p_mw": [0.0, 8.0, 12.0],
            "q_min_mvar": [-9.0, -8.0, -2.0],
            "q_max_mvar": [9.0, 6.0, 2.0],
        }
    )
    net[table]["id_q_capability_characteristic"] = pd.array([0], "Int64")
    net[table]["curve_style"] = "straightLineYValues"
    create_q_capability_characteristics_object(net)


@pytest.mark.parametrize(
    ("q", "scaling", "curve", "what", "limit"),
    [(30, 1, False, "qg_max", 5), (-30, 0.5, False, "qg_min", -5), (30, 1, True, "qg_max", 4)],
)
def test_an_sgen_beyond_its_q_limit_is_a_violation_or_is_held(q, scaling, curve, what, limit):
    net = high_voltage()
    pp.create_sgen(net, 2, 10, q, min_q_mvar=-5, max_q_mvar=5, scaling=scaling, index=7)
    if curve:
        with_curve(net, "sgen")
    _, point = as_given(net)
    assert point.objectives["loss"] == pytest.approx(loss_by_runpp(net), abs=1e-6)
    assert not point.feasible and broken(point)[0][what, "sgen.7"] == (q * scaling, limit)

    study, held = as_given(net, enforce_q_limits=True)
    assert held.feasible
    for loss in (
        loss_by_runpp(net, enforce_q_lims=True),
        loss_by_runpp(written(study, study.initial)),
    ):
        assert held.objectives["loss"] == pytest.approx(loss, abs=1e-6)


def test_a_gens_capability_curve_acts_as_in_runpp():
    net = high_voltage()
    pp.create_gen(net, 2, 10, min_q_mvar=-50, max_q_mvar=50)
    with_curve(net, "gen")
    assert broken(as_given(net)[1])[0]["qg_max", 2][1] == 4
    held = as_given(net, enforce_q_limits=True)[1].objectives["loss"]
    assert held == pytest.approx(loss_by_runpp(net, enforce_q_lims=True), abs=1e-6)
    del net["q_capability_curve_table"]
    with pytest.raises(InputError, match=r"gen\.0 has reactive_capability_curve set"):
        load_dispatch(net, {})


def test_scheduled_powers_beyond_their_limits_are_reported():
    net = high_voltage()
    net.load["max_p_mw"] = 30.0
    pp.create_gen(net, 2, 10, max_p_mw=8)
    pp.create_sgen(net, 1, 0.004, max_p_mw=0.003)
    pp.create_sgen(net, 1, 9, max_p_mw=3, in_service=False)
    pp.create_storage(net, 1, 1, 5, q_mvar=-2, min_q_mvar=-1)
    assert broken(as_given(net)[1]) == [
        {},
        {
            ("pg_max", 2): (10, 8),
            ("pg_max", "sgen.0"): (0.004, 0.003),
            ("qd_min", "storage.0"): (-2, -1),
            ("pd_max", "load.0"): (40, 30),
        },
    ]


def test_a_gen_that_is_not_controllable_moves_only_if_it_is_named():
    net = high_voltage()
    net.ext_grid["controllable"] = False
    pp.create_gen(net, 2, 10, controllable=False)
    with pytest.warns(Notice, match=r"controllable=False.*vg:gen\.0.*name it under \[controls\]"):
        study, _ = as_given(net)
    assert study.names == ["vg:ext_grid.0"]
    assert any("controllable=False" in line and "vg:ext_grid.0" in line for line in study.summary)
    assert as_given(net, **{"controls.vg:gen.0": True})[0].names == ["vg:ext_grid.0", "vg:gen.0"]
    net.gen["controllable"] = True
    assert len(as_given(net)[0].names) == 2
    pp.create_gen(net, 2, 1, controllable=False)
    assert as_given(net)[0].names == ["vg:ext_grid.0"]


def test_a_net_whose_only_gen_is_not_controllable_can_still_be_evaluated():
    net = high_voltage()
    net.ext_grid["in_service"] = False
    pp.create_gen(net, 0, 0, 1.02, slack=True, controllable=False)
    with pytest.warns(Notice, match="no control can move"):
        study, point = as_given(net)
    assert (study.lower.tolist(), study.upper.tolist()) == ([1.02], [1.02])
    assert point.objectives["loss"] == pytest.approx(loss_by_runpp(net), abs=1e-6)


@pytest.mark.parametrize("convert", [to_ppc, lambda *a, **k: to_mpc(*a, **k)["mpc"]])
def test_the_fillers_of_a_converted_net_are_no_limits(convert):
    direct, point = as_given(examples.example_simple())
    with pytest.warns(Notice, match="fillers"):
        converted, same = as_given(convert(examples.example_simple(), init="flat"))
    ours, theirs = converted.dispatch.network, direct.dispatch.network
    assert (set(ours.nodes.vm_min), set(ours.nodes.vm_max)) == ({0.9}, {1.1})
    for name in ("q_min", "q_max", "p_min", "p_max"):
        np.testing.assert_allclose(getattr(ours.generators, name), getattr(theirs.generators, name))
    assert np.isinf(ours.branches.rating).all()
    assert [v.value for v in same.violations] == pytest.approx([v.value for v in point.violations])


@pytest.mark.parametrize("column", ["tap_neutral", "tap_side", "tap_step_percent"])
def test_a_tap_that_pandapower_ignores_has_a_notice_with_the_remedy(column):
    net = medium_voltage()
    net.trafo["tap_pos"], net.trafo[column] = -2, None if column == "tap_side" else np.nan
    with pytest.warns(Notice, match=rf"tap:trafo\.0\. Set {column}"):
        _, point = as_given(net)
    assert point.objectives["loss"] == pytest.approx(loss_by_runpp(net), abs=1e-6)


@pytest.mark.parametrize("missing", [None, np.nan, "column"])
def test_naming_a_tap_without_a_type_makes_it_a_ratio_tap(missing):
    net = medium_voltage()
    net.trafo["tap_pos"] = -2
    as_ratio_tap = loss_by_runpp(net)
    net.trafo["tap_changer_type"] = missing
    if missing == "column":
        del net.trafo["tap_changer_type"]
    with pytest.warns(Notice, match=r"tap_changer_type is not set.*name it under \[controls\]"):
        assert as_given(net)[1].objectives["loss"] == pytest.approx(0.136985, abs=1e-6)
    study, point = as_given(net, **{"controls.tap:trafo.0": True})
    assert point.objectives["loss"] == pytest.approx(as_ratio_tap, abs=1e-6)
    x = study.vector({"tap:trafo.0": -4})
    loss = study.points(x)[0].objectives["loss"]
    assert loss == pytest.approx(loss_by_runpp(written(study, x)), abs=1e-6)


@pytest.mark.parametrize(
    ("edit", "notice"),
    [
        (lambda net: pp.create_switch(net, 1, 0, "l", in_ka=0.1), "switch.0: in_ka is not checked"),
        (lambda net: pp.create_sgen(net, 2, 3, 3, sn_mva=4), "sgen.0: sn_mva is no limit"),
        (lambda net: pp.create_shunt(net, 2, -1, step=3, max_step=2), "shunt.0: max_step is below"),
        (lambda net: net.line.insert(0, "max_angle", 5.0), "line.0: max_angle is not checked"),
        (
            lambda net: net.update(trafo=net.trafo.assign(tap_changer_type="Ideal", tap_pos=10)),
            "outside tap_min to tap_max: trafo.0",
        ),
    ],
)
def test_what_is_not_checked_is_named(edit, notice):
    net = medium_voltage()
    edit(net)
    with pytest.warns(Notice, match=notice):
        load_dispatch(net, {})


def test_the_verdict_names_an_unchecked_rating_and_a_load_without_supply():
    net = medium_voltage()
    pp.create_switch(net, 1, 0, "l", in_ka=0.001)
    pp.create_load(net, pp.create_bus(net, 20), 1.0, index=70)
    pp.create_load(net, pp.create_bus(net, 20, in_service=False), 1.0, index=71)
    study, point = as_given(net)
    said = "Not checked: in_ka of switch.0; the voltage of load.70, which no slack supplies"
    assert said in study.summary and verdict(point).endswith(f"{said}.")
