"""The one definition of each objective, limit and new unit reaches every place that needs it."""

import subprocess
import sys

import pytest

from feeders import tiny
from jaxorpd.feeder.kinds import LIMITS, OBJECTIVES

TRANSFORMER = """\
New Transformer.Step buses=[End Low] kvs=[12.47 12.47] kvas=[500 500]
New Load.Single bus1=Low.1 phases=1 kv=7.2 kw=100
New Generator.Mill bus1=Middle kv=12.47 kw=2000
"""


def test_the_definitions_import_no_slow_library():
    code = "import sys, jaxorpd.feeder.kinds; print({'jax', 'numpy', 'pydantic'} & {*sys.modules})"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_searches_and_points_agree_on_every_objective(tmp_path):
    study = tiny(tmp_path, weather_samples=2)
    x = study.vector({"pv1:kw": 100, "pv1:bus": "End"})
    [point], searched = study.points(x, list(OBJECTIVES)), study.evaluate(x).objectives
    assert point.objectives == pytest.approx({name: float(searched[name]) for name in OBJECTIVES})


@pytest.mark.parametrize("name", LIMITS)
def test_each_limit_is_enforced_under_the_name_of_its_label(tmp_path, name):
    study = tiny(tmp_path, TRANSFORMER, limits={LIMITS[name].key: 1e-3, "voltage": False})
    [point] = study.points(study.initial)
    assert {each.what.removesuffix("_max") for each in point.violations} == {name}
    assert not study.evaluate(study.initial).feasible
