"""What `auto` finds under conditions, against a separate IPOPT model's values and PYPOWER."""

import numpy as np
import pytest

import jaxorpd
from by_pypower import in_each
from jaxorpd.grid.flow import subsets
from jaxorpd.grid.results import points
from jaxorpd.optimizers.polish import refine
from jaxorpd.presentation.verdict import conflict
from jaxorpd.problem.combine import binding
from networks import case9, case_fields
from preparing import prepare

pytestmark = pytest.mark.filterwarnings("ignore::jaxorpd.Notice")
EACH = {"vg:*": {"each": True}, "tap:*": {}, "qc:*": {}}


def loads(*scales):
    weights = (0.25, 0.5, 0.25)
    return [
        {"name": f"x{scale}", "load_scale": scale, "weight": weight}
        for scale, weight in zip(scales, weights, strict=True)
    ]


def outages(*names):
    return [{"name": "base"}, *({"name": name, "weight": 0, "out": [name]} for name in names)]


def solved(case, conditions, objectives=None, **settings):
    """The best point, after PYPOWER has found it feasible in each condition."""
    study = jaxorpd.load(case, conditions=conditions, **settings)
    best = jaxorpd.solve(study, objectives=objectives, population=8, iterations=1).best
    each = in_each(case, best.controls, conditions)
    assert best.feasible and not any(one.broken for one in each)
    weights = [keys.get("weight", 1) for keys in conditions]
    loss = np.average([one.objectives["loss"] for one in each], weights=weights)
    assert best.objectives["loss"] == pytest.approx(loss, abs=1e-5)
    return best


@pytest.mark.parametrize(
    ("name", "conditions", "loss"),
    [
        ("case30", loads(0.8, 1, 1.1), 2.030373),
        ("case30", outages("1-2", "4-12", "6-10", "27-30"), 2.060428),
        ("case118", loads(0.9, 1, 1.05), 114.853294),
        ("case118", outages("23-25", "30-38", "69-70", "100-103"), 115.160109),
    ],
)
def test_auto_reaches_the_optimum(name, conditions, loss):
    assert solved(case_fields(name), conditions).objectives["loss"] == pytest.approx(loss, rel=1e-5)


def test_with_a_value_for_each_the_optimum_is_that_of_each_condition_alone():
    case, conditions = case9(), loads(0.8, 1, 1.2)
    best = solved(case, conditions, controls=EACH)
    alone = [jaxorpd.solve(jaxorpd.load(case, load_scale=c["load_scale"])).best for c in conditions]
    found = [each["objectives"]["loss"] for each in best.details["conditions"]]
    assert found == pytest.approx([each.objectives["loss"] for each in alone], rel=1e-5)


@pytest.mark.parametrize("objective", ["loss", "vd", "lindex_worst"])
def test_a_few_of_many_conditions_give_the_optimum_of_all(objective, monkeypatch):
    scales = np.random.default_rng(0).uniform(0.7, 1.2, 40)
    conditions = [{"name": f"h{k}", "load_scale": scale} for k, scale in enumerate(scales)]
    conditions += outages("4-5", "6-7", "7-8")[1:]
    whole = solved(case9(), conditions, objective)
    monkeypatch.setattr(subsets, "_SMALL", 30)
    by_parts = solved(case9(), conditions, objective)
    assert by_parts.objectives[objective] == pytest.approx(whole.objectives[objective], rel=1e-4)


def test_the_conditions_that_bind_are_those_that_cost_something():
    case, conditions = case_fields("case30"), outages("1-2", "4-12", "27-30", "14-15", "18-19")
    best = solved(case, conditions)
    bind = [each["name"] for each in best.details["conditions"] if each["binds"]]
    fewer = [keys for keys in conditions if keys["name"] in ("base", *bind)]
    assert len(fewer) < len(conditions)
    assert solved(case, fewer).objectives["loss"] == pytest.approx(
        best.objectives["loss"], rel=1e-5
    )


def test_of_conditions_that_leave_a_limit_alike_only_the_tightest_binds():
    beyond = np.array([[[0.0, -0.9, 0.0, -30.0, 5.0], [0.01, 0.0, 0.0, -2.0, -0.2]]])
    elsewhere = np.array([[[-50.0] * 5, [-50.2, -50.2, -70.0, -50.0, -50.0]]])
    weights = np.array([1.0, 0.0])
    shared, apart = (binding(beyond, elsewhere, weights, np.array([0, k]))[0] for k in (0, 1))
    assert shared.tolist() == [[1, 0, 1, 0, 0], [0, 1, 1, 0, 1]]
    assert apart.tolist() == [[1, 1, 1, 0, 0], [1, 1, 1, 0, 1]]


def test_a_long_front_has_the_findings_of_its_compromise_alone(monkeypatch):
    monkeypatch.setattr(points, "MOST_CONDITION_RESULTS", 6)
    study = jaxorpd.load(case9(), conditions=loads(0.8, 1, 1.2))
    result = jaxorpd.solve(study, objectives=["loss", "vd"], settings={"points": 6})
    assert [each for each in result.front if "conditions" in each.details] == [result.best]
    assert len(result.front) > 3 and len(result.best.details["conditions"]) == 3


def test_conditions_that_conflict_or_fail_alone_are_named():
    conditions = [
        {"name": "usual"},
        {"name": "low", "vm_max": 0.99},
        {"name": "high", "vm_min": 1.03, "weight": 0},
        {"name": "hopeless", "vm_min": 1.09, "load_scale": 1.5, "weight": 0},
    ]
    best = jaxorpd.solve(jaxorpd.load(case9(), conditions=conditions)).best
    assert not best.feasible and all(each.condition for each in best.violations)
    assert {tuple(e["among"]) for e in best.details["conflict"]} == {("hopeless",), ("low", "high")}
    assert "for the condition 'hopeless' (vm_min at" in conflict(best)
    assert "these conditions conflict" in conflict(best)


def test_switching_serves_loads_that_no_held_set_point_can():
    case = case9(("gen", 2, [3, 4], [0, -2]))
    conditions = loads(0.6, 1, 1.3)
    held, switching = (
        jaxorpd.solve(jaxorpd.load(case, conditions=conditions, enforce_q_limits=each)).best
        for each in (False, True)
    )
    assert not held.feasible and switching.feasible and "conflict" not in switching.details


def test_balance_mends_a_schedule_that_is_far_from_the_load():
    case = case9(("gen", slice(None), 1, [0, 900, 700]))
    with pytest.raises(jaxorpd.InputError, match='gen_scale = "balance"'):
        jaxorpd.load(case)
    assert jaxorpd.solve(jaxorpd.load(case, gen_scale="balance")).best.feasible


def test_a_users_own_objective_keeps_the_tile_and_the_subsets_of_conditions(monkeypatch):
    def effort(x):
        return ((x - 0.9) ** 2).sum(axis=1)

    conditions = outages("4-5", "5-6", "6-7", "7-8", "8-9", "9-4")
    study = jaxorpd.load(case9(), conditions=conditions)
    assert prepare(study, "pso", effort).problem.tile == study.tile > 1
    monkeypatch.setattr(subsets, "_SMALL", 30)
    monkeypatch.setattr(refine, "_FEWEST_TO_SPLIT", 30)
    sizes, honest = [], subsets.SubsetMaker.with_only
    monkeypatch.setattr(
        subsets.SubsetMaker, "with_only", lambda *a: sizes.append(len(a[1].kept)) or honest(*a)
    )
    result = jaxorpd.solve(study, objectives=effort, population=16, iterations=10)
    assert sizes and max(sizes) < len(conditions)
    assert result.best.objectives["effort"] < 0.99 * result.unpolished.objectives["effort"]
    assert result.best.feasible
    assert not any(each.broken for each in in_each(case9(), result.best.controls, conditions))
