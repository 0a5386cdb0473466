"""Each column of a case that holds a limit, against PYPOWER."""

import json
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from pypower.makeApq import makeApq

from command_line import run
from jaxorpd.grid.io.matpower import columns as c
from jaxorpd.grid.io.matpower.script import parse_script
from jaxorpd.grid.io.matpower.writer import case_text
from jaxorpd.grid.load import load_dispatch
from jaxorpd.presentation.verdict import verdict
from jaxorpd.report.advice import run_advice
from jaxorpd.support.errors import Notice
from networks import as_given, broken, case9, case_fields, runpf

pytestmark = pytest.mark.filterwarnings("ignore::jaxorpd.support.errors.Notice")

CURVE, ANGLES = slice(c.PC1, c.QC2MAX + 1), [c.ANGMIN, c.ANGMAX]


def on_a_pq_bus(q):
    return case9(("bus", 2, c.BUS_TYPE, 1), ("gen", 2, [c.QG, c.QMAX, c.QMIN], [q, 10, -10]))


@pytest.mark.parametrize(("q", "what", "limit"), [(20, "qg_max", 10), (-30, "qg_min", -10)])
def test_a_fixed_q_beyond_its_limit_is_a_violation_or_is_held_there(q, what, limit):
    with pytest.warns(Notice, match="generator at bus 3 is beyond its limit.*--enforce-q-limits"):
        _, point = as_given(on_a_pq_bus(q))
    assert not point.feasible and broken(point)[0] == {(what, 3): (q, limit)}
    run = SimpleNamespace(best=point, algorithm="de", unpolished=None, settings={}, bound=None)
    assert run_advice(run).startswith("No search can mend a fixed Q")
    assert as_given(on_a_pq_bus(q), **{"limits.generator_q": False})[1].feasible

    study, held = as_given(on_a_pq_bus(q), enforce_q_limits=True)
    written = parse_script(study.export(study.initial)["best.m"], "best.m").fields
    assert held.feasible
    for case in (on_a_pq_bus(limit), written):
        assert held.objectives["loss"] == pytest.approx(runpf(case)[1], abs=1e-6)


def test_the_compiled_evaluator_has_the_same_verdict_and_true_angle_gradients():
    case = on_a_pq_bus(20)
    case["branch"][6, ANGLES] = -2, 2
    study, point = as_given(case, **{"limits.branches": True})
    x, row = study.initial, study.limits.names.index("angle:7")
    seen = study.evaluate(x, "loss", detail=True)
    angle = broken(point)[0]["angle_min", 7][0]
    assert not seen.feasible
    assert seen.violation == pytest.approx(0.1 + np.deg2rad(-2 - angle))
    slope = jax.grad(lambda x: study.evaluate(x, "loss", detail=True).limited[row])(x)
    steps = 1e-5 * np.eye(len(x))
    ahead, behind = (study.evaluate(x + s, "loss", detail=True).limited for s in (steps, -steps))
    np.testing.assert_allclose(slope, (ahead - behind)[:, row] / 2e-5, rtol=1e-2, atol=1e-3)


def test_a_capability_curve_gives_the_q_limits_at_the_scheduled_p():
    _, point = as_given(case9(("gen", 1, CURVE, [0, 163, -300, 300, 20, 40])))
    q = runpf(case9())[0]["gen"][1, c.QG]
    assert broken(point)[0] == {("qg_min", 2): pytest.approx((q, 20))}


@pytest.mark.parametrize("seed", range(10))
def test_q_limits_lie_on_pypowers_capability_constraints(seed):
    random = np.random.default_rng(seed)
    low, high = -random.uniform([200, 5], [290, 90]), random.uniform([200, 5], [290, 90])
    curve = [random.uniform(0, 50), random.uniform(200, 300), low[0], high[0], low[1], high[1]]
    case = case9(("gen", 1, CURVE, curve))
    generators = load_dispatch(case, {}).network.generators
    above, most, below, least, _ = makeApq(100, case["gen"])
    for rows, bound, q in ((above, most, generators.q_max), (below, least, generators.q_min)):
        np.testing.assert_allclose(rows @ np.concatenate([generators.power.real, q]), bound)


@pytest.mark.parametrize(
    ("limits", "expected"),
    [
        ((-2, 2), ("angle_min", -2)),
        ((0, 30), ("angle_min", 0)),
        ((-360, -10), ("angle_max", -10)),
        ((-30, 30), None),
        ((0, 0), None),
        ((np.nan, np.nan), None),
    ],
)
def test_an_angle_limit_is_reported_and_enforced_with_the_ratings(limits, expected):
    case = case9(("branch", 6, ANGLES, limits))
    va = runpf(case9())[0]["bus"][:, c.VA]
    found = {(expected[0], 7): pytest.approx((va[7] - va[1], expected[1]))} if expected else {}
    _, point = as_given(case)
    assert broken(point) == [{}, found]
    assert ("1 branch angle is out of range" in verdict(point)) == bool(expected)
    assert broken(as_given(case, **{"limits.branches": True})[1]) == [found, {}]


def test_the_flows_in_a_solved_case_of_version_1_are_no_angle_limits():
    case = case9()
    case |= {"gen": case["gen"][:, :10], "version": "1"}
    case["branch"] = np.column_stack([case["branch"][:, :11], np.ones((9, 4))])
    assert broken(as_given(case)[1]) == [{}, {}]


def test_a_schedule_beyond_its_p_limits_is_reported():
    study, point = as_given(case9(("gen", 1, c.PMAX, 150), ("gen", 2, c.PMIN, 90)))
    assert broken(point) == [{}, {("pg_max", 2): (163, 150), ("pg_min", 3): (85, 90)}]
    assert "scheduled powers" in study.summary[-1]


def test_a_small_rating_has_a_small_tolerance():
    case = case9()
    flow = np.hypot(*runpf(case)[0]["branch"][0, [13, 14]])
    case["baseMVA"] /= 1000
    case["bus"][:, [c.PD, c.QD]] /= 1000
    case["gen"][:, c.PG] /= 1000
    case["branch"][0, c.RATE_A] = flow / 1000 / 1.05
    assert ("branch_mva", 1) in broken(as_given(case)[1])[1]


@pytest.mark.parametrize(
    ("case", "notice"),
    [
        (
            case9() | {"if": {"map": np.ones((1, 2)), "lims": np.ones((1, 3))}},
            "interface flow limits",
        ),
        (case9() | {"reserves": {"req": 25.0}}, "reserve requirements"),
        (case9() | {"A": np.ones((1, 24))}, "linear constraints"),
        (case9(("gen", 2, [c.PG, c.PMIN, c.PMAX], [-5, -5, 0])), "generator 3: a dispatchable"),
        (case9(("gen", 1, CURVE, [0, 100, -9, 9, -1, 1])), "generator 2: .* no range of Q"),
        (case9(("gen", 0, CURVE, [0, 250, -99, 99, -50, 50])), "generator 1: .* slack's P"),
    ],
)
def test_what_is_not_checked_is_named(case, notice, tmp_path):
    (tmp_path / "a.m").write_text(case_text("a", case))
    for source in (case, tmp_path / "a.m"):
        with pytest.warns(Notice, match=notice):
            load_dispatch(source, {})


def test_the_summary_lists_what_is_not_used():
    case = case9(("branch", 0, c.RATE_B, 300), ("gen", 0, c.RAMP_10, 5))
    expected = "Not used: rateB and rateC; ramp rates and participation factors; costs"
    assert expected in load_dispatch(case, {}).summary


@pytest.mark.parametrize("name", ["case9", "case14", "case30", "case118"])
def test_an_ordinary_case_gets_no_notice(name, recwarn):
    load_dispatch(case_fields(name), {})
    assert not [each.message for each in recwarn if each.category is Notice]


def test_a_limit_that_is_not_checked_stays_in_the_verdict_the_result_and_the_report(tmp_path):
    case = case9() | {"if": {"map": np.ones((1, 2)), "lims": np.array([[1.0, -1.0, 1.0]])}}
    (tmp_path / "a.m").write_text(case_text("a", case))
    done = run("solve", tmp_path / "a.m", "--out", tmp_path / "out")
    said = "every enforced limit holds. Not checked: the interface flow limits in mpc.if."
    assert said in " ".join(done.stdout.split())
    assert said in (tmp_path / "out" / "report.html").read_text()
    best = json.loads((tmp_path / "out" / "result.json").read_text())["best"]
    assert best["unchecked"] == ["the interface flow limits in mpc.if"]
