"""Every kind of control, objective and limit, as arrays, in casadi and in the written network.

Other tests hold the arrays to PYPOWER and pandapower.
"""

import functools
import itertools

import casadi
import numpy as np
import pandapower as pp
import pytest

from jaxorpd.feeder import kinds as feeder_kinds
from jaxorpd.grid.dispatch.device import Edit
from jaxorpd.grid.flow.evaluator import RowEvaluator
from jaxorpd.grid.io.matpower import columns as c
from jaxorpd.grid.io.matpower.case import MatpowerFile
from jaxorpd.grid.io.pandapower.case import PandapowerFile
from jaxorpd.grid.kinds import limits
from jaxorpd.grid.kinds.controls import CONTROLS
from jaxorpd.grid.kinds.limits import LIMITS
from jaxorpd.grid.kinds.objectives import OBJECTIVES
from jaxorpd.grid.load import load_grid
from jaxorpd.grid.nlp import quantities
from jaxorpd.grid.nlp.build import nlp_of
from networks import case9
from small_nets import medium_voltage

pytestmark = pytest.mark.filterwarnings("ignore::jaxorpd.support.errors.Notice")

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
    siting = {"dg": dg, "capacitors": {"max_mvar": 20}, "switches": "all"}
    return load_grid(case, EVERY_LIMIT | siting)


def with_pv_to_pq_switching():
    case = case9(("gen", 1, [c.QMAX, c.QMIN], [5, -5]))
    return load_grid(case, {"enforce_q_limits": True, "controls": {"vg:1": {}}})


def with_a_ring_of_charged_cables():
    net = medium_voltage(transformers=2)
    far = pp.create_bus(net, 20)
    for start, is_closed in ((2, True), (1, False)):
        line = pp.create_line(net, far, start, 9, "NA2XS2Y 1x185 RM/25 12/20 kV")
        pp.create_switch(net, far, line, "l", is_closed)
    pp.create_load(net, far, 2, 1)
    return load_grid(net, {"switches": "all", "dg": {"max_mw": 9}, "capacitors": {"max_mvar": 2}})


def with_taps_on_either_side_of_a_radial_feeder():
    net = medium_voltage()
    net.trafo["tap_side"] = "lv"
    low = pp.create_bus(net, 0.4)
    pp.create_transformer(net, 2, low, "0.25 MVA 20/0.4 kV")
    pp.create_load(net, low, 0.2, 0.1)
    return load_grid(net, {})


def with_conditions_and_a_source():
    case = case9(("bus", 2, c.BUS_TYPE, 1))
    conditions = [
        {"name": "low", "load_scale": 0.7, "weight": 2},
        {"name": "cut", "out": ["4-5"], "vm_max": 1.02},
        {"name": "lost", "out": ["gen:2"], "weight": 0},
    ]
    scales = {"load_scale": 0.5, "gen_scale": 0.5}
    controls = {"vg:*": {"each": True}, "q:3": {"min": -20, "max": 20}}
    return load_grid(case, EVERY_LIMIT | scales | {"conditions": conditions, "controls": controls})


STUDIES = [functools.cache(make) for name, make in [*vars().items()] if name.startswith("with_")]
each_study = pytest.mark.parametrize("make", STUDIES, ids=lambda make: make.__name__)


def candidates(study):
    unit = np.random.default_rng(0).uniform(0.1, 0.9, (6, len(study.controls)))
    return study.repaired(study.from_unit(unit))


def smooth_objectives(study):
    return [name for name in OBJECTIVES if name in study.objectives and OBJECTIVES[name].terms]


def in_casadi(nlp, x, *expressions):
    """Their values at each candidate, once the states are seen to solve the equations."""
    outputs = [nlp.equations, nlp.either_or, *expressions]
    function = casadi.Function("at", [nlp.controls, nlp.states], outputs)
    for row, states in zip(x, nlp.states_at(x), strict=True):
        equations, either_or, *values = (
            v.full().ravel() for v in function(row / nlp.units, states)
        )
        assert np.abs([*equations, *either_or]).max() < 1e-7
        yield values


def test_the_studies_here_have_every_kind():
    studies = [make() for make in STUDIES]
    devices = {(type(each), type(s.dispatch.file)) for s in studies for each in s.dispatch.devices}
    limited = {each.kind for study in studies for each in RowEvaluator(study.dispatch).constraints}
    assert set(itertools.product(CONTROLS, (MatpowerFile, PandapowerFile))) - devices == set()
    assert [kind.name for kind in LIMITS if kind not in limited] == []
    assert not {kind.name for kind in LIMITS} & set(feeder_kinds.LIMITS)  # one label for a name
    assert set(OBJECTIVES) - {name for study in studies for name in study.objectives} == set()


@each_study
def test_arrays_agree_with_casadi(make, monkeypatch):
    monkeypatch.setattr(quantities, "_ROUNDING", 0)
    monkeypatch.setattr(quantities, "_LINDEX_ROUNDING", 0)
    study = make()
    names, x, conditions = (
        smooth_objectives(study),
        candidates(study),
        study.dispatch.every_condition,
    )
    rows = RowEvaluator(study.dispatch)
    rows.enforced = rows.constraints  # so that those which are only reported are compared too
    nlp = nlp_of(rows, conditions, names)
    out = study.evaluator(tuple(names), detail=True, batch="few")(x)
    limited = rows.solver("numpy", "", lambda flow: [each.values(flow) for each in rows.enforced])
    assert out.converged.all()
    for k, (values, *terms) in enumerate(in_casadi(nlp, x, nlp.limited, *nlp.terms.values())):
        for name, own in zip(names, terms, strict=True):
            np.testing.assert_allclose(own, out.terms[name][k], rtol=1e-6, atol=1e-6, err_msg=name)
        expected = np.hstack(limited(conditions.rows(x[k : k + 1])))
        for (sides, where, _), value, own in zip(
            nlp.elements, values, expected.ravel(), strict=True
        ):
            assert value == pytest.approx(own, abs=1e-6, nan_ok=True), (sides, where)


@each_study
def test_the_rounded_programme_finds_the_violations_of_each_point(make):
    study = make()
    nlp, x, (_, lower, upper, tolerance) = (
        study.capabilities.nlp(()),
        candidates(study),
        study.limits,
    )
    for (limited,), point in zip(in_casadi(nlp, x, nlp.limited), study.points(x), strict=True):
        beyond = np.maximum(lower - limited, limited - upper) > tolerance
        found = {
            (sides[int(limited[k] > upper[k])], where, condition)
            for k, (sides, where, condition) in enumerate(nlp.elements)
            if beyond[k]
        }
        assert found == {(each.what, each.where, each.condition) for each in point.violations}


@each_study
def test_the_written_network_gives_the_same_flow(make, tmp_path):
    study = make()
    names = smooth_objectives(study)
    for x in candidates(study)[:2]:
        ((name, text),) = study.export(x).items()
        (tmp_path / name).write_text(text, "utf-8")
        again = load_grid(tmp_path / name, {})
        for table, columns in {"buses": ["vm", "va_deg"], "generators": ["p_mw", "q_mvar"]}.items():
            ours, read = study.tables(x)[table], again.tables(again.initial)[table]
            for column in columns:  # new generators come after the others
                assert read[column][: len(ours[column])] == pytest.approx(ours[column], abs=1e-5)
        if not study.conditions:
            ours, read = study.points(x, names)[0], again.points(again.initial, names)[0]
            assert read.objectives == pytest.approx(ours.objectives, rel=1e-6)


@pytest.mark.parametrize("make", STUDIES[:2], ids=["MATPOWER", "pandapower"])
def test_a_writer_refuses_an_edit_that_it_does_not_know(make):
    with pytest.raises(NotImplementedError, match="cannot set the colour of 1"):
        make().dispatch.file.export([Edit("colour", "1", 0.5)], [], [], [])


@pytest.mark.parametrize("enforced", [False, None])
def test_a_limit_that_is_not_enforced_is_reported_once(monkeypatch, enforced):
    bounds = limits.Bounds(np.array([0]), ["vg:1"], upper=0.5, tolerance=1e-6, enforced=enforced)
    kind = LIMITS[0]._replace(
        bounds=lambda _: bounds, values=lambda f, at: f.controls(at), of_controls_alone=True
    )
    monkeypatch.setattr(limits, "LIMITS", [kind])
    study = load_grid(case9(), {"outages": ["4-5"]})
    (point,) = study.points(study.initial)
    assert point.feasible and [each["where"] for each in point.details["unenforced"]] == ["vg:1"]
