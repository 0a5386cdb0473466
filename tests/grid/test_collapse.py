"""Radial states that have no power flow are given up early, and no others are."""

import jax
import numpy as np
import pytest
from pypower import api
from pypower.ppoption import ppoption

import jaxorpd
from jaxorpd.grid.dispatch.device import by_field
from jaxorpd.grid.flow.model import Model
from jaxorpd.grid.io.matpower import columns as c
from jaxorpd.grid.load import load_dispatch
from jaxorpd_kernels.balanced.voltage_bound import has_voltage_bound
from networks import case_fields

pytestmark = pytest.mark.filterwarnings("ignore::jaxorpd.support.errors.Notice")


def overloaded(study=None, x=None):
    """With a plan, its generators are negative loads."""
    case = case_fields("case33bw")
    case["bus"][:, [c.PD, c.QD]] *= 3
    if study:
        units, opened, _ = by_field(study.dispatch.edits(x), "new_unit", "open", "vm")
        branch = case["branch"]
        for unit in units.values():
            case["bus"][unit.bus - 1, [c.PD, c.QD]] -= unit.mw, unit.mvar
        names = [f"{a:.0f}-{b:.0f}" for a, b in branch[:, :2]]
        branch[:, c.BR_STATUS] = ~np.isin(names, list(opened))
    return {name: case[name] for name in ("version", "baseMVA", "bus", "gen", "branch")}


@pytest.mark.filterwarnings(
    "ignore::RuntimeWarning", "ignore::scipy.sparse.linalg.MatrixRankWarning"
)
def test_only_states_that_pypower_cannot_solve_are_given_up_without_a_careful_try():
    study = jaxorpd.load(overloaded(), switches="all", dg={"count": 2, "max_mw": 8})
    model, x = Model(study.dispatch), np.array(study.sample(jax.random.key(0), 64))
    x[0, -5:] = len(study.radial.switches)  # meshed
    solution, stragglers = jax.device_get(
        jax.jit(model.quick_solver.solve_tile)(model.expanded(x.T))
    )
    options = ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-10, PF_MAX_IT=12)
    flows, solvable = zip(*(api.runpf(overloaded(study, row), options) for row in x), strict=True)

    given_up = ~solution.converged & ~stragglers
    assert min(given_up.sum(), solution.converged.sum()) > 15 and stragglers.sum() < 10
    assert not np.array(solvable)[given_up].any()
    vm = np.array([flow["bus"][:, c.VM] for flow in flows])
    np.testing.assert_allclose(
        np.abs(solution.voltage.T)[solution.converged], vm[solution.converged], atol=1e-6
    )


@pytest.mark.parametrize(
    ("table", "column", "value"),
    [
        ("bus", c.BS, 0.5),
        ("branch", c.BR_B, 0.01),
        ("branch", c.BR_X, -0.01),
        ("branch", c.BR_R, -0.001),
        ("branch", c.TAP, 0.95),
        ("branch", c.SHIFT, 30),
    ],
)
def test_what_could_raise_a_voltage_voids_the_proof(table, column, value):
    case = overloaded()
    assert has_voltage_bound(Model(load_dispatch(case, {"switches": "all"})).equations)
    case[table][0, column] = value
    assert not has_voltage_bound(Model(load_dispatch(case, {"switches": "all"})).equations)
