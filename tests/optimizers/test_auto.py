"""`auto` on real studies, against optima that IPOPT found and against PYPOWER."""

import dataclasses
import json
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxorpd
from jaxorpd.analysis.metrics import front_metrics
from jaxorpd.grid.study import DispatchStudy
from jaxorpd.runs.reporting import objective_table
from preparing import prepare
from reference import oracle

pytestmark = pytest.mark.as_shipped

FRONTS = Path(__file__).parents[2] / "bench" / "fronts.json"


@pytest.mark.parametrize(
    ("name", "objective", "allowed"), [("ieee30_19", "loss", 1e-4), ("ieee30_14", "vd", 1e-3)]
)
def test_every_seed_reaches_the_best_known_value(name, objective, allowed):
    for seed in range(2):
        result = jaxorpd.solve(name, objectives=objective, seed=seed)
        known = result.best_known[objective]
        assert (result.algorithm, result.best.feasible) == ("auto", True)
        assert result.best.objectives[objective] == pytest.approx(known, rel=allowed)
        assert result.unpolished.objectives[objective] != result.best.objectives[objective]


def test_a_seed_fixes_the_result_and_another_compiles_nothing(caplog):
    first = jaxorpd.solve("ieee30_19")
    with jax.log_compiles():
        again, other = jaxorpd.solve("ieee30_19"), jaxorpd.solve("ieee30_19", seed=1)
    assert not caplog.records
    assert (first.best, first.evaluations) == (again.best, again.evaluations)
    assert first.unpolished != other.unpolished


def test_a_control_at_its_bound_is_exactly_there():
    controls = jaxorpd.solve("ieee30_19").best.controls
    assert (controls["vg:1"], controls["qc:10"]) == (1.1, 5.0)


def test_the_best_known_values_play_no_part(monkeypatch):
    honest = jaxorpd.solve("ieee30_19").best
    monkeypatch.setattr(jaxorpd.load("ieee30_19"), "best_known", {"loss": 9.0})
    assert jaxorpd.solve("ieee30_19").best == honest


def test_a_front_matches_the_reference_and_holds_in_pypower():
    reference = json.loads(FRONTS.read_text())["ieee30_19"]
    result = jaxorpd.solve("ieee30_19", objectives=["loss", "vd", "lindex"])
    front = objective_table(result.front, result.objectives)
    assert front_metrics(front, reference["loss_vd_lindex"])["hypervolume"] >= 1  # no hole inside
    study = oracle.load_studies()["ieee30_19"]
    for point in result.front[::20]:
        checked = oracle.evaluate(study, point.controls)
        assert checked["feasible"]
        assert checked["loss_mw"] == pytest.approx(point.objectives["loss"], abs=1e-5)


def test_the_weighted_optimum_beats_the_optimum_of_its_loss_alone():
    study = jaxorpd.load("ieee30_19")
    least_loss = jaxorpd.solve(study).best
    best = jaxorpd.solve(study, objectives="weighted").best
    figures = [p.objectives["loss"] + 100 * p.objectives["lindex"] for p in (best, least_loss)]
    assert best.feasible
    assert best.objectives["weighted"] == pytest.approx(figures[0], rel=1e-6)
    assert study.best_known["loss"] + 100 * study.best_known["lindex"] < figures[0] < figures[1]


def test_with_switching_the_set_points_also_hold_without_it():
    switching = jaxorpd.load("ieee30_14", enforce_q_limits=True)
    plain = jaxorpd.load("ieee30_14")
    best = jaxorpd.solve(switching, objectives="vd").best
    (again,) = plain.points(plain.vector(best.controls))
    assert best.feasible
    assert again.feasible
    assert again.objectives == pytest.approx(best.objectives, rel=1e-5)
    assert best.objectives["vd"] == pytest.approx(plain.best_known["vd"], rel=3e-2)


def test_a_generator_without_a_free_set_point_must_still_switch():
    dispatch = jaxorpd.load("ieee30_19", enforce_q_limits=True).dispatch
    kept = tuple(each for each in dispatch.devices if each.control.name != "vg:2")
    study = DispatchStudy(dataclasses.replace(dispatch, devices=kept))
    assert study.capabilities.smooth_equivalent() is study
    assert not DispatchStudy(dispatch).capabilities.smooth_equivalent().dispatch.enforce_q_limits


def test_a_users_own_objective_gets_a_full_search_before_the_polish():
    def effort(x):
        return ((x - np.ones(19)) ** 2).sum(axis=1)

    prepared = prepare("ieee30_19", objectives=effort)
    assert prepared.method is not None
    assert prepared.polish is not None
