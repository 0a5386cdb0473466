"""The sparse programme against the power flow, which other tests hold to PYPOWER and pandapower."""

import casadi
import numpy as np
import pandapower as pp
import pytest

from jaxorpd.grid.io.matpower import columns as c
from jaxorpd.grid.load import load_grid
from networks import case9
from small_nets import medium_voltage

pytestmark = pytest.mark.filterwarnings("ignore::jaxorpd.support.errors.Notice")

OBJECTIVES = ("loss", "vd", "vd2", "lindex")
EVERY_LIMIT = {"limits.branches": True, "limits.slack_p": True}


def with_angles_and_a_shifter():
    case = case9(
        ("branch", slice(None), [c.ANGMIN, c.ANGMAX], [-20, 25]),
        ("branch", 3, [c.TAP, c.SHIFT], [1.02, 4]),
        ("bus", 4, [c.GS, c.BS], [3, 12]),
    )
    controls = {"vg:1": {}, "tap:3-6": {}, "qc:5": {"min": 0, "max": 30}}
    return load_grid(case, EVERY_LIMIT | {"controls": controls})


def with_two_slacks_and_complex_taps():
    net = medium_voltage(transformers=2)
    net.trafo["tap_side"], net.trafo["tap_step_degree"] = ["hv", "lv"], 25.0
    net.trafo["max_loading_percent"] = net.line["max_loading_percent"] = 60.0
    far = pp.create_bus(net, 20)
    pp.create_line(net, 2, far, 9, "NA2XS2Y 1x185 RM/25 12/20 kV")
    pp.create_ext_grid(net, far, 1.01, -151, min_p_mw=-9, max_p_mw=9, min_q_mvar=-5, max_q_mvar=5)
    pp.create_shunt(net, 2, -0.5, p_mw=0.02, step=1, max_step=4)
    return load_grid(net, EVERY_LIMIT)


def with_sources_joined_taps_and_loads_that_follow_their_voltage():
    net = medium_voltage(transformers=2)
    net.load[["const_z_p_percent", "const_i_p_percent", "const_i_q_percent"]] = 30, 20, 60
    pp.create_sgen(net, 2, 3)
    pp.create_storage(net, 1, 2, 1)
    controls = {"q:*": {"power_factor": 0.8}, "tap:trafo.0": {"with": "tap:trafo.1"}}
    return load_grid(net, {"controls": controls})


def with_new_units_and_switches():
    case = case9(("branch", slice(None), [c.ANGMIN, c.ANGMAX], [-20, 25]))
    case["bus"][:, [c.PD, c.QD]] /= 2
    dg = {"count": 2, "max_mw": 20, "power_factor": [0.8, 1], "max_total_mw": 20}
    plan = {"dg": dg, "capacitors": {"max_mvar": 20}, "switches": "all"}
    return load_grid(case, EVERY_LIMIT | plan)


def with_switching():
    case = case9(("gen", 1, [c.QMAX, c.QMIN], [5, -5]))
    return load_grid(case, {"enforce_q_limits": True, "controls": {"vg:1": {}}})


@pytest.mark.parametrize(
    ("make", "kinds"),
    [
        (with_angles_and_a_shifter, {"vm", "qg", "pg", "branch_mva", "angle"}),
        (with_two_slacks_and_complex_taps, {"vm", "qg", "pg", "branch_mva"}),
        (with_sources_joined_taps_and_loads_that_follow_their_voltage, {"vm"}),
        (with_new_units_and_switches, {"vm", "qg", "pg", "dg", "branch_mva", "angle"}),
        (with_switching, {"vm", "qg"}),
    ],
)
def test_the_programme_is_the_power_flow_at_random_settings(make, kinds):
    study = make()
    assert {name.partition(":")[0] for name in study.limits.names} == kinds
    p = study.capabilities.nlp(OBJECTIVES)
    outputs = [p.equations, p.either_or, p.limited, *p.terms.values()]
    at = casadi.Function("at", [p.controls, p.states], outputs)
    x = study.from_unit(np.random.default_rng(0).uniform(0.3, 0.7, (6, len(study.controls))))
    for row, states, point in zip(x, p.states_at(x), study.points(x, ["vd2"]), strict=True):
        equations, either_or, limited, loss, vd, vd2, lindex = (
            each.full().ravel() for each in at(row / p.units, states)
        )
        assert np.abs(equations).max() < 1e-7
        assert np.abs(either_or).max(initial=0) < 1e-7
        figures = [loss[0], np.abs(vd).sum(), vd2[0], lindex.max()]
        assert figures == pytest.approx([point.objectives[name] for name in OBJECTIVES], abs=2e-6)
        _, lower, upper, tolerance = study.limits
        beyond = np.maximum(lower - limited, limited - upper) > tolerance
        found = {
            (sides[int(limited[k] > upper[k])], where)
            for k, (sides, where, _) in enumerate(p.elements)
            if beyond[k]
        }
        assert found == {(each.what, each.where) for each in point.violations}
