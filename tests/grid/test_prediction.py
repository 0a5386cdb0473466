"""The anchor's prediction of an outage, which saves Newton steps."""

import numpy as np

import jaxorpd
from jaxorpd.grid.flow.model import Model
from jaxorpd.grid.io.matpower import columns as c
from jaxorpd_kernels.sparse.tape import substitute
from networks import case9, runpf


def test_one_step_with_the_intact_networks_factors_predicts_most_of_an_outages_angles():
    # On a ring, the plain slope by the switch predicts only a small share of the change.
    fixed = {f"vg:{bus}": {"min": 0.99, "max": 1.01} for bus in (1, 2, 3)}
    study = jaxorpd.load(case9(), controls=fixed, conditions=[{"name": "cut", "out": ["6-7"]}])
    model = Model(study.dispatch)
    anchor, (row,) = model.quick_solver.anchor, model.equations.admittance.switches.control
    slopes = np.zeros(18)
    own = anchor.slope_control[:-1] == row
    slopes[anchor.slope_row[own]] = anchor.slope[:-1][own]
    right_side = -slopes.reshape(2, 9, 1) / np.abs(anchor.voltage[:, None])
    predicted = substitute(model.equations.tape, anchor.factors, right_side)[0, :, 0]

    level = "gen", slice(None), c.VG, 1
    before, after = (
        np.deg2rad(runpf(case9(level, ("branch", 4, c.BR_STATUS, status)))[0]["bus"][:, c.VA])
        for status in (1, 0)
    )
    assert np.abs(predicted - (after - before)).max() < 0.1 * np.abs(after - before).max()
