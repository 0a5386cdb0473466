"""The batched evaluator against pandapower, a dense L-index and the PYPOWER oracle."""

import functools
import tomllib

import jax
import numpy as np
import pytest

import jaxorpd
from by_pandapower import solved
from compilations import compilations
from jaxorpd.grid.io.matpower import columns as c
from jaxorpd.grid.io.matpower.reader import read_m
from jaxorpd.runs.load import locate
from jaxorpd_kernels import tiling
from networks import MATPOWER, case_fields
from reference import oracle, stored

pytestmark = pytest.mark.as_shipped

STUDIES = ("ieee30_19", "ieee30_14", "ieee57_25", "ieee118_77", "ieee118_popso")
POPULATION = 150  # three tiles, the last one padded; one shape compiles once


def case_of(name):
    path = locate(name)
    return read_m(path.parent / tomllib.loads(path.read_text("utf-8"))["network"]).fields


@functools.cache
def evaluated(name):
    study = jaxorpd.load(name)
    x = np.array(study.sample(jax.random.key(1), POPULATION))
    return study, x, jax.device_get(study.evaluate(x))


def assert_same(a, b, rows=slice(None)):
    jax.tree.map(lambda p, q: np.testing.assert_array_equal(p[rows], q[rows]), a, b)


@pytest.mark.parametrize("name", STUDIES)
def test_random_candidates_cost_what_pandapower_says(name):
    study, x, out = evaluated(name)
    assert out.converged.all()
    for k in (0, 77, POPULATION - 1):
        expected = solved(case_of(name), study.named(x[k]))
        assert out.objectives["loss"][k] == pytest.approx(expected.loss, abs=1e-5)
        assert out.objectives["vd"][k] == pytest.approx(expected.vd, abs=1e-6)
        assert out.objectives["lindex"][k] == pytest.approx(expected.lindex, abs=1e-6)
        squares = ((expected.vm[expected.is_load] - 1) ** 2).sum()
        assert out.objectives["vd2"][k] == pytest.approx(squares, abs=1e-6)


@pytest.mark.parametrize("name", STUDIES)
def test_objectives_and_verdicts_are_the_oracles(name):
    study, x, _ = evaluated(name)
    reference = oracle.load_studies()[name]
    # Random candidates are seldom feasible, so some lie around a known optimum.
    optima = stored("optima")
    best = study.vector(optima[name]["vd"]["controls"])
    x = x.copy()
    x[:12] = study.snap(best + np.r_[0, np.logspace(-6, -1, 11)][:, None] * (x[:12] - best))
    out = jax.device_get(study.evaluate(x))
    for k in range(20):
        expected = oracle.evaluate(reference, study.named(x[k]))
        assert out.objectives["loss"][k] == pytest.approx(expected["loss_mw"], abs=1e-5)
        assert out.objectives["vd"][k] == pytest.approx(expected["vd"], abs=1e-6)
        assert out.objectives["lindex"][k] == pytest.approx(expected["lindex"], abs=1e-6)
        assert out.feasible[k] == expected["feasible"]
    assert 0 < out.feasible[:20].sum() < 20


def test_verdicts_and_named_violations_follow_pandapowers_flow():
    study, x, out = evaluated("ieee30_19")
    case = case_of("ieee30_19")
    rows = [np.flatnonzero(out.feasible)[0], *np.flatnonzero(~out.feasible)[:4]]
    for k, point in zip(rows, study.points(x[rows]), strict=True):
        flow, gen = solved(case, point.controls), case["gen"]
        broken = {
            "vm_min": case["bus"][flow.is_load & (flow.vm < 0.95 - 1e-4), 0],
            "vm_max": case["bus"][flow.is_load & (flow.vm > 1.1 + 1e-4), 0],
            "qg_min": gen[flow.qg < gen[:, c.QMIN] - 0.01, 0],
            "qg_max": gen[flow.qg > gen[:, c.QMAX] + 0.01, 0],
        }
        expected = {(what, bus) for what, buses in broken.items() for bus in buses}
        assert {(each.what, each.where) for each in point.violations} == expected
        assert point.feasible == out.feasible[k] == (not expected) == (out.violation[k] == 0)


def test_the_power_flow_is_pandapowers():
    study, x, _ = evaluated("ieee57_25")
    flow = study.power_flow(x[0])
    expected = solved(case_of("ieee57_25"), study.named(x[0]))
    for field in ("vm", "va_deg", "pg", "qg"):
        np.testing.assert_allclose(getattr(flow, field), getattr(expected, field), atol=1e-5)
    np.testing.assert_allclose(flow.vm, expected.vm, rtol=0, atol=1e-8)
    assert (flow.pf + flow.pt).sum() == pytest.approx(expected.loss, abs=1e-6)
    assert flow.lindex.max() == pytest.approx(expected.lindex, abs=1e-8)


@pytest.mark.parametrize("bad", [np.nan, np.inf, 0.0, 0.2, 1e30])
def test_a_hopeless_candidate_is_flagged_and_changes_no_other(bad):
    study, x, clean = evaluated("ieee57_25")
    spoilt = np.isin(np.arange(POPULATION), [0, 3, 64, POPULATION - 1])
    out = jax.device_get(study.evaluate(np.where(spoilt[:, None], bad, x)))
    assert_same(out, clean, ~spoilt)
    assert not (out.converged | out.feasible)[spoilt].any()
    assert np.isposinf(out.violation[spoilt]).all()
    assert np.isnan([values[spoilt] for values in out.objectives.values()]).all()


def test_a_candidates_place_in_the_population_does_not_matter():
    study, x, out = evaluated("ieee118_77")
    order = np.random.default_rng(0).permutation(POPULATION)
    assert_same(study.evaluate(x[order]), jax.tree.map(lambda array: array[order], out))


def test_far_outside_the_ranges_the_quick_solver_finds_what_plain_newton_does():
    study, x, _ = evaluated("ieee57_25")
    x = x + 3 * (x - (study.lower + study.upper) / 2)
    out, points = jax.device_get(study.evaluate(x)), study.points(x)
    plain = np.array([point.objectives["loss"] for point in points], float)
    assert 0 < np.isnan(plain).sum() < 0.8 * POPULATION
    np.testing.assert_allclose(out.objectives["loss"], plain, rtol=0, atol=1e-4)
    assert not out.feasible.any()


def test_a_control_off_its_steps_is_infeasible():
    study, x, _ = evaluated("ieee30_14")
    x = np.tile(study.vector(jaxorpd.solve(study, "pso", "vd", 40, 40).best.controls), (len(x), 1))
    nudged = np.flatnonzero(study.step)
    off = x.copy()
    off[range(len(nudged)), nudged] += 1e-5
    feasible = study.evaluate(off).feasible
    assert feasible.tolist() == [k >= len(nudged) for k in range(len(x))]
    np.testing.assert_allclose(study.snap(off), x, atol=1e-12)


def test_other_candidates_of_one_shape_compile_nothing():
    study, x, _ = evaluated("ieee30_19")
    with compilations() as seen:
        study.evaluate(x[::-1])
        study.evaluate(study.sample(jax.random.key(2), POPULATION))
    assert not seen
    with compilations() as seen:
        jax.jit(lambda a: a + 1)(x)
    assert seen


def test_a_huge_population_goes_in_pieces_of_one_shape(monkeypatch):
    study, x, out = evaluated("ieee30_19")
    monkeypatch.setattr(tiling, "_PIECE_BYTES", x.nbytes)
    rows = np.arange(3 * POPULATION - 2) % POPULATION
    assert_same(study.evaluate(x[rows]), jax.tree.map(lambda array: array[rows], out))


def test_one_candidate_gives_scalars():
    study, x, out = evaluated("ieee30_19")
    one = study.evaluate(x[5], "loss")
    assert (list(one.objectives), one.feasible.shape) == (["loss"], ())
    assert one.objectives["loss"] == pytest.approx(out.objectives["loss"][5], abs=1e-6)


@pytest.mark.parametrize("x", [np.zeros((3, 18)), np.zeros((0, 19)), 1.0, [["a"] * 19]])
def test_a_wrong_shape_is_refused(x):
    with pytest.raises(jaxorpd.InputError, match=r"19 controls|array of numbers"):
        jaxorpd.load("ieee30_19").evaluate(x)


@pytest.mark.parametrize(
    ("name", "loss"), [("case_ieee30", 17.551895), ("case118", 132.480749), ("case300", 408.325652)]
)
def test_q_limits_by_switching_give_matpowers_loss(name, loss):
    study = jaxorpd.load(MATPOWER / f"{name}.m", enforce_q_limits=True)
    assert study.points(study.initial)[0].objectives["loss"] == pytest.approx(loss, abs=1e-6)


def test_each_candidate_switches_its_own_generators():
    plain, x, _ = evaluated("ieee30_19")
    out = jax.device_get(jaxorpd.load("ieee30_19", enforce_q_limits=True).evaluate(x, "loss"))
    case = case_of("ieee30_19")
    assert len(np.unique(out.held != x, axis=0)) > 5
    for k in range(4):
        expected = solved(case, plain.named(x[k]), enforce_q_lims=True)
        assert out.objectives["loss"][k] == pytest.approx(expected.loss, abs=1e-5)
    again = plain.evaluate(out.held)
    np.testing.assert_allclose(again.objectives["loss"], out.objectives["loss"], atol=1e-5)
    np.testing.assert_array_equal(again.feasible, out.feasible)


def test_branch_ratings_and_slack_power_count_when_the_study_asks():
    case = case_fields("case9")
    asked = {"limits.branches": True, "limits.slack_p": True}
    study = jaxorpd.load(
        case, **asked, **{"limits.bus.1.p_max": 71.7, "limits.branch_mva.8-2": 164}
    )
    x = np.array(study.sample(jax.random.key(0), 24))
    out, kinds = study.evaluate(x, "loss"), set()
    for k, point in enumerate(study.points(x)):
        flow = solved(case, point.controls)
        # Generator 2 feeds through branch 8-2 alone, which has no resistance or charging.
        mva = np.hypot(flow.pg[1], flow.qg[1]) * max(1, flow.vm[7] / flow.vm[1])
        found = {(each.what, each.where): each.value for each in point.violations}
        for key, value, limit in (("pg_max", 1), flow.pg[0], 71.7), (("branch_mva", 7), mva, 164):
            assert found.get(key) == (pytest.approx(value) if value > limit + 0.01 else None)
            kinds.add((key, key in found))
        assert out.feasible[k] == point.feasible
    assert len(kinds) == 4
