"""What `auto` adds to its search on a feeder, and plans that leave units out."""

import numpy as np
import pytest

import jaxorpd
from feeders import BASES, SOLVE, plain_opendss, random_plans, study_of, written
from jaxorpd.optimizers.discrete.local_search import DiscreteSearch
from jaxorpd.optimizers.discrete.one_by_one import OneByOne
from jaxorpd.optimizers.outcome import Outcome

pytestmark = pytest.mark.as_shipped

NO_UNIT_NEEDED = """\
New Circuit.t bus1=src basekv=12.47
New Line.n bus1=src bus2=a length=4 units=km r1=0.4 x1=0.4
New Line.link bus1=a bus2=b switch=yes
New Line.s bus1=src bus2=c length=2 units=km r1=0.4 x1=0.4
New Line.tie bus1=c bus2=b switch=yes enabled=no
New Load.a bus1=a kv=12.47 kw=900 kvar=300
New Load.b bus1=b kv=12.47 kw=900 kvar=300
"""


def after(study, x, evaluations):
    """The best plan for loss, if a search of so many evaluations had ended at ``x``."""
    times = {"seconds": 0.0, "compile_seconds": 0.0}
    search = Outcome(best=x[None], last=x[None], history={}, evaluations=evaluations, **times)
    return study.points(DiscreteSearch(OneByOne, study, ("loss",))(search, 0).best)[0]


def test_a_front_holds_the_plans_that_only_switch(tmp_path):
    study = written(tmp_path, NO_UNIT_NEEDED + BASES, weather_samples=1)
    front = jaxorpd.solve(study, population=4, iterations=3).front
    bare = [each for each in front if not study.vector(each.controls)[:-1:2].any()]
    figures = [(round(each.objectives["cost"]), round(each.objectives["loss"], 2)) for each in bare]
    as_given, _ = plain_opendss(NO_UNIT_NEEDED + BASES + SOLVE)
    assert figures == [(700, 14.2), (0, round(as_given, 2))]


def test_a_tenth_of_the_unit_interval_leaves_a_unit_out():
    study = study_of("ieee123")
    sizes = study.from_unit(np.array([0, 0.099, 0.1, 0.55, 1])[:, None] + 0 * study.initial)[:, 0]
    assert sizes.tolist() == pytest.approx([0, 0, 5, 252.5, 500])
    assert (random_plans(study, 200)[:, :-1:2] == 0).mean() == pytest.approx(0.1, abs=0.03)


def test_the_optimum_of_ieee123_is_reached_from_that_of_another_switch_state():
    study = study_of("ieee123")
    x = study.upper
    buses = dict(zip(study.names[1::2], ["89", "109", "65", "108", "48", "49"], strict=True))
    x[1::2], x[-1] = study.vector(buses)[1::2], study.vector({"switches": "sw5 sw8"})[-1]
    best = after(study, x, 3000)
    assert best.feasible and best.objectives["loss"] == pytest.approx(60.42, rel=1e-4)


def test_a_size_is_tuned_up_to_a_limit(tmp_path):
    """More PV would lower the loss, but a generator supplies most of the load already."""
    script = NO_UNIT_NEEDED + "New Generator.g bus1=src kv=12.47 kw=1600 pf=1\n" + BASES
    settings = {"scenario": 3, "pv": {"count": 1, "max_kw": 900}, "limits": {"reverse_kw": 0}}
    study = written(tmp_path, script, weather_samples=1, **settings)
    best = after(study, study.initial, 300)
    larger = study.vector(best.controls | {"pv1:kw": best.controls["pv1:kw"] + 2})
    assert best.feasible
    assert [each.what for each in study.points(larger)[0].violations] == ["reverse_flow"]
