"""Round-off keeps a feeder in JAX, and a real difference from OpenDSS does not."""

from dataclasses import replace

import pytest

import jaxorpd
from feeders import plain_volts, written
from jaxorpd.feeder.model.solver import Solver
from jaxorpd.feeder.planning.limits import FlowLimits

JUMPER = """\
New Circuit.t bus1=src basekv=34.5
New Line.a bus1=src bus2=a r1=3 x1=3
New Line.jumper bus1=a bus2=b r1={ohms} x1=0 r0={ohms} x0=0 c1=0 c0=0
New Load.b bus1=b kv=34.5 kw=9000 kvar=3000
Set voltagebases=[34.5]
CalcVoltageBases
"""
PV_ONLY = {"scenario": 3, "pv.count": 1}


@pytest.mark.filterwarnings("error::jaxorpd.Notice")
@pytest.mark.parametrize(("ohms", "share"), [(1e-8, 1e-4), (1e-9, 1e-3)])
def test_a_near_zero_jumper_stays_in_jax(tmp_path, ohms, share):
    study = written(tmp_path, JUMPER.format(ohms=ohms), backend="jax", **PV_ONLY)
    assert study.backend == "jax"
    loss, _ = plain_volts(JUMPER.format(ohms=1e-5))
    assert study.power_flow().loss == pytest.approx(loss, rel=share)


def test_round_off_that_could_decide_a_limit_is_named(tmp_path):
    with pytest.warns(jaxorpd.Notice, match="round-off may move .* line.jumper"):
        written(tmp_path, JUMPER.format(ohms=1e-12), backend="jax", **PV_ONLY)


def test_a_load_that_is_a_little_wrong_is_caught_beside_a_jumper(tmp_path):
    planning = written(tmp_path, JUMPER.format(ohms=1e-7), **PV_ONLY).planning
    first, *others = planning.circuit.branches
    wrong = replace(first, law=tuple(tuple(1.001 * k for k in row) for row in first.law))
    circuit = replace(planning.circuit, branches=(wrong, *others))
    solver = Solver(replace(planning, circuit=circuit), FlowLimits.of(planning))
    assert "pu at" in solver.disagreement()
