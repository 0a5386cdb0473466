"""IPOPT's polish of grids, against enumeration, PYPOWER and a plain model of its own."""

import itertools
import signal
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import jaxorpd
from jaxorpd.grid.io.matpower import columns as c
from jaxorpd.grid.io.matpower.script import parse_script
from jaxorpd.grid.load import load_grid
from jaxorpd.report.advice import run_advice
from networks import MATPOWER, case9, runpf
from small_nets import loss_by_runpp, medium_voltage, written

pytestmark = pytest.mark.filterwarnings(
    "ignore::DeprecationWarning", "ignore::FutureWarning", "ignore::jaxorpd.support.errors.Notice"
)


def by_pypower(study, point):
    text = study.export(study.vector(point.controls))["best.m"]
    return runpf(parse_script(text, "best.m").fields)


def least_on_a_mesh(study, objective, count):
    """The least of the feasible settings on an even mesh, or on all the steps."""
    axes = [np.linspace(k.lower, k.upper, k.levels or count) for k in study.controls]
    seen = study.evaluator((objective,), batch="few")(np.array(list(itertools.product(*axes))))
    return seen.objectives[objective][seen.feasible].min()


def test_a_large_network_reaches_the_optimum_of_plain_ipopt_in_silence(capfd):
    study = jaxorpd.load(MATPOWER / "case1354pegase.m")
    result = jaxorpd.solve(study)
    assert result.best.feasible
    assert result.best.objectives["loss"] == pytest.approx(1484.2548, rel=1e-6)
    assert result.compile_seconds == 0
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("objective", ["loss", "vd", "vd2", "lindex", "weighted"])
def test_no_setting_on_a_mesh_beats_the_polish(objective):
    study = load_grid(case9(), {})
    best = jaxorpd.solve(study, objectives=objective).best
    assert best.feasible
    assert best.objectives[objective] <= least_on_a_mesh(study, objective, 9) * (1 + 1e-6)


@pytest.mark.parametrize("limit", ["rating", "angle"])
def test_a_branch_limit_that_binds_holds_in_pypower(limit):
    def figure(solved):
        row, angles = solved["branch"][7], solved["bus"][:, 8]
        apparent = max(np.hypot(*row[13:15]), np.hypot(*row[15:17]))
        return apparent if limit == "rating" else angles[7] - angles[8]

    free = load_grid(case9(), {})
    unlimited = jaxorpd.solve(free, objectives="vd").best
    bound = 0.995 * figure(by_pypower(free, unlimited)[0])
    column = c.RATE_A if limit == "rating" else c.ANGMAX
    study = load_grid(case9(("branch", 7, column, bound)), {"limits.branches": True})
    best = jaxorpd.solve(study, objectives="vd").best
    assert best.feasible
    assert figure(by_pypower(study, best)[0]) == pytest.approx(bound, rel=1e-5)


def test_steps_alone_are_chosen_as_by_enumeration():
    study = load_grid(medium_voltage(transformers=2), {})
    best = jaxorpd.solve(study).best
    assert best.feasible
    assert best.objectives["loss"] == pytest.approx(least_on_a_mesh(study, "loss", 1))
    net = written(study, study.vector(best.controls))
    assert best.objectives["loss"] == pytest.approx(loss_by_runpp(net), abs=1e-6)


@pytest.mark.parametrize("held", [{}, {"vg:2": {"step": 0.05}}])
def test_a_generator_without_a_continuous_set_point_is_optimised_through_its_switch(held):
    case = case9(("gen", 1, [c.QMAX, c.QMIN], [5, -5]))
    controls = {"vg:1": {}, "vg:3": {}} | held
    study = load_grid(case, {"enforce_q_limits": True, "controls": controls})
    result = jaxorpd.solve(study)
    assert result.best.feasible
    assert result.best.objectives["loss"] <= least_on_a_mesh(study, "loss", 12) * (1 + 1e-6)


def test_a_few_fixed_set_points_among_many_cost_little():
    path, fixed = MATPOWER / "case118.m", {f"vg:{bus}": {"use": False} for bus in (10, 25, 103)}
    controls = {"vg:*": {}, "tap:*": {}, "qc:*": {}} | fixed
    best = jaxorpd.solve(load_grid(path, {"enforce_q_limits": True, "controls": controls})).best
    assert best.feasible
    # With every set-point free, plain IPOPT reaches 114.8594 MW.
    assert 114.859 < best.objectives["loss"] < 115.3


def test_only_the_solution_that_the_power_flow_finds_counts():
    # Its negative resistances draw IPOPT to -11,780 MW, far beyond where a power flow converges.
    study = jaxorpd.load(MATPOWER / "case145.m")
    result = jaxorpd.solve(study, settings={"starts": 1})
    assert (result.best.feasible, result.unpolished.feasible) == (True, False)
    assert result.best.objectives["loss"] == pytest.approx(by_pypower(study, result.best)[1])
    assert result.best.objectives["loss"] < result.initial.objectives["loss"]


def test_a_limit_finer_than_the_solver_does_not_end_a_front():
    study = load_grid(case9(("gen", 2, [c.QMAX, c.QMIN], [1e-4, 1e-4])), {})
    result = jaxorpd.solve(study, objectives=["loss", "vd"], settings={"points": 8})
    assert len(result.front) >= 6


def test_limits_that_conflict_are_named_and_nothing_is_claimed_proved():
    # Bus 5 is fed only through buses 4 and 6, so it cannot lie far above both.
    case = case9(("bus", [3, 5], c.VMAX, 1.0), ("bus", 4, c.VMIN, 1.05))
    study = load_grid(case, {})
    result = jaxorpd.solve(study)
    named = {(each["what"], each["where"]) for each in result.best.details["conflict"]}
    assert not result.best.feasible
    assert named == {("vm_min", 5), ("vm_max", 4), ("vm_max", 6)}
    assert "vm_min at 5 cannot be met without breaking vm_max at" in run_advice(result)
    assert "no proof" in run_advice(result)
    mesh = study.from_unit(np.random.default_rng(0).random((500, 3)))
    x = np.vstack([study.vector(result.best.controls), mesh])
    assert study.evaluator((), batch="few")(x).violation.argmin() == 0


def test_a_held_set_point_beyond_its_buses_limits_costs_nothing():
    def front(limits):
        options = {"enforce_q_limits": True, "controls": {"tap:*": {}, "qc:*": {}}}
        study = jaxorpd.load(MATPOWER / "case24_ieee_rts.m", **options, **limits)
        result = jaxorpd.solve(study, objectives=["loss", "vd"], settings={"points": 4})
        return np.min([[p.objectives["loss"], p.objectives["vd"]] for p in result.front], axis=0)

    # The generators at bus 23 hold 1.05 pu, far from their Q limits.
    assert front({"limits.bus.23.vm_max": 1.04}) == pytest.approx(front({}), rel=1e-4)


@pytest.mark.parametrize("step", [0, 1])
def test_switching_generators_do_not_hide_the_least_violation(step):
    controls = {"tap:*": {}, "qc:*": {"step": step}}
    study = jaxorpd.load(MATPOWER / "case14.m", enforce_q_limits=True, controls=controls)
    point = jaxorpd.solve(study, objectives=["vd"]).best
    assert {"what": "vm_max", "where": 7} in point.details["conflict"]
    best = study.vector(point.controls)
    line = np.column_stack([np.linspace(0.9, 0.94, 41), np.tile([0.9, 0.9, 0], (41, 1))])
    found, *others = study.evaluator((), batch="few")(np.vstack([best, line])).violation
    assert 0 < found <= min(others) + 1e-7


def test_stepped_set_points_that_switch_end_feasible_on_their_steps():
    controls = {"vg:*": {"step": 0.01}, "tap:*": {"step": 0.0125}}
    study = jaxorpd.load(MATPOWER / "case24_ieee_rts.m", enforce_q_limits=True, controls=controls)
    best = jaxorpd.solve(study).best
    assert best.feasible
    assert best.objectives["loss"] < 1.002 * 48.0535  # the optimum with no steps and a free shunt


def test_a_violation_that_no_setting_mends_leaves_the_rest_to_be_optimised():
    def with_limit(limit):
        edits = ("bus", 2, c.BUS_TYPE, 1), ("gen", 2, [c.QG, c.QMAX], [20, limit])
        return jaxorpd.solve(load_grid(case9(*edits), {})).best

    broken, kept = with_limit(10), with_limit(30)
    assert (len(broken.violations), kept.feasible) == (1, True)
    assert broken.objectives["loss"] == pytest.approx(kept.objectives["loss"], rel=1e-6)
    assert "conflict" not in broken.details


@pytest.mark.parametrize("study", ["ieee30_19", "ieee30_14"])
def test_ctrl_c_inside_ipopt_gives_the_best_point_so_far(study, capfd):
    def press(done, total):
        if done >= 40 and not pressed:
            pressed.append(signal.raise_signal(signal.SIGINT))

    pressed = []
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    result = jaxorpd.solve(study, progress=press)
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
    assert result.interrupted
    assert not [each for each in result.best.violations if each.what.startswith("control")]
    assert result.best.feasible >= result.unpolished.feasible
    if study == "ieee30_19":  # the first start had ended
        assert result.best.objectives["loss"] == pytest.approx(result.best_known["loss"], rel=1e-5)
    assert capfd.readouterr() == ("", "")


def test_an_error_in_the_progress_function_is_not_swallowed():
    with pytest.raises(ZeroDivisionError):
        jaxorpd.solve("ieee30_19", progress=lambda done, total: 1 / (done < 20))


def test_threads_and_the_order_of_seeds_change_no_digit():
    def best(seed):
        return jaxorpd.solve("ieee30_19", objectives="lindex", seed=seed).best

    with ThreadPoolExecutor(3) as threads:
        together = list(threads.map(best, range(3)))
    assert together[::-1] == [best(seed) for seed in (2, 1, 0)]
