"""Derivatives through the power flow against central differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxorpd
from jaxorpd.runs.load import locate
from jaxorpd_kernels.balanced import equations
from networks import case_fields

STEP = 1e-4  # of each control's range
RELATIVE = 1e-5


def quantities(study, x):
    """Every objective and every limited value, as [..., quantity]."""
    out = study.evaluate(x, detail=True)
    return jnp.concatenate([jnp.stack(list(out.objectives.values()), -1), out.limited], -1)


def differences(study, function, x):
    """[quantity, control] by fourth-order central differences, in one batch."""
    shift = 10 * STEP * np.diag(study.upper - study.lower)
    values = np.asarray(function(np.concatenate([x + k * shift for k in (2, 1, -1, -2)])))
    far_up, up, down, far_down = values.reshape(4, len(x), -1)
    return (8 * (up - down) - (far_up - far_down)).T / (12 * np.diag(shift))


def assert_close(study, ours, expected):
    """Relative to each quantity's largest derivative, with controls in shares of their ranges."""
    span = study.upper - study.lower
    scale = np.abs(expected * span).max(axis=-1, keepdims=True)
    assert (np.abs((ours - expected) * span) <= RELATIVE * scale + 1e-6).all()


@pytest.fixture(scope="module")
def small():
    """Every kind of control and limit, with a phase shifter and a shunt that takes power."""
    case = case_fields("case14")
    case["branch"][7, 9], case["bus"][8, 4], case["branch"][:, 5] = 3.0, 2.0, 100.0
    study = jaxorpd.load(case, **{"limits.branches": True, "limits.slack_p": True})
    x = np.array(study.sample(jax.random.key(3), 1)[0])
    return study, x, differences(study, lambda rows: quantities(study, rows), x)


@pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])
def test_every_objective_and_limit(small, jacobian):
    study, x, expected = small
    assert {name.split(":")[0] for name in study.limits.names} == {"vm", "qg", "pg", "branch_mva"}
    assert_close(study, jax.jit(jacobian(lambda row: quantities(study, row)))(x), expected)


def test_vmap_of_grad_gives_each_candidates_own_gradient(small):
    study, x, expected = small
    gradient = jax.jit(
        jax.vmap(jax.grad(lambda row: study.evaluate(row, "loss").objectives["loss"]))
    )
    rows = np.array([x * np.nan, x, *study.sample(jax.random.key(0), 70)])
    found = gradient(rows)
    assert_close(study, found[1], expected[sorted(study.objectives).index("loss")])
    assert np.isfinite(found[1:]).all()


@pytest.mark.parametrize("switching", [False, True])
def test_the_gradient_of_a_batch(switching, monkeypatch):
    study = jaxorpd.load("ieee57_25", enforce_q_limits=switching)
    x = np.array(study.sample(jax.random.key(0), 100))
    found = jax.jit(jax.grad(lambda rows: study.evaluate(rows, "loss").objectives["loss"].sum()))(x)

    # Differences magnify what the usual tolerance leaves of the mismatch.
    monkeypatch.setattr(equations, "TOLERANCE", 1e-12)
    exact = jaxorpd.load(locate("ieee57_25"), enforce_q_limits=switching)

    def loss(rows):
        return [point.objectives["loss"] for point in exact.points(rows)]

    for k in (0, 99):
        assert_close(study, found[k], differences(study, loss, x[k])[0])


def test_second_derivatives(small):
    study, x, _ = small
    gradient = jax.grad(lambda rows: study.evaluate(rows, "loss").objectives["loss"].sum())
    along = np.random.default_rng(0).normal(size=len(x)) * (study.upper - study.lower)
    rows = x + STEP * np.outer([0, 1, -1], along)
    slope, curvature = jax.jit(lambda r: jax.jvp(gradient, (r,), (np.tile(along, (3, 1)),)))(rows)
    assert_close(study, curvature[0], (slope[1] - slope[2]) / (2 * STEP))
