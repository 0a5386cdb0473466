"""Networks whose power flow diverges as given."""

import numpy as np
import pandapower as pp
import pytest

import jaxorpd
from command_line import run
from jaxorpd.grid.io.matpower import columns as c
from jaxorpd.grid.io.matpower.reader import read_m
from jaxorpd.grid.load import load_grid
from jaxorpd.support.errors import InputError, Notice
from networks import case9, runpf
from small_nets import high_voltage, loss_by_runpp, written

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")

COLLAPSING = """\
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [1 3 0 0 0 0 1 1 0 132 1 1.05 0.95; 2 1 100 60 0 0 1 1 0 132 1 1.05 0.95];
mpc.gen = [1 0 0 200 -200 0.95 100 1 300 0];
mpc.branch = [1 2 0.03 0.26 0 0 0 0 0 0 1 -360 360];
"""


@pytest.fixture
def collapsing(tmp_path):
    (tmp_path / "a.m").write_text(COLLAPSING)
    return tmp_path / "a.m"


def test_it_is_optimised_and_has_no_figures_from_before(collapsing, tmp_path):
    out = tmp_path / "out"
    done = run(
        "solve", collapsing, "--set", "study.controls.qc:2.max=100", "--out", out, "--no-report"
    )
    assert done.exit_code == 0 and "can still be optimised" in done.stderr
    assert ["objective", "after"] in [line.split() for line in done.stdout.splitlines()]
    solved, loss = runpf(read_m(out / "best.m").fields)
    assert loss < 2.883159  # at 1.05 pu and 75 Mvar
    assert 0.95 <= solved["bus"][1, c.VM] <= 1.0501


@pytest.mark.filterwarnings("ignore::jaxorpd.support.errors.Notice")
def test_a_search_finds_the_one_corner_that_converges(collapsing):
    collapsing.write_text(COLLAPSING.replace("100 60 0 0", "150 115 0 0"))
    study = load_grid(collapsing, {"controls.qc:2": {"min": -200, "max": 150}})
    draws = study.from_unit(np.random.default_rng(0).random((200, 2)))
    assert np.mean([point.converged for point in study.points(draws)]) < 0.05
    result = jaxorpd.solve(study)
    assert not result.initial.converged and result.best.converged


def test_a_pandapower_net_that_runpp_cannot_solve_as_given():
    net = high_voltage()
    net.load[["p_mw", "q_mvar"]] = 330.0, 250.0
    pp.create_shunt(net, 1, -50, step=0, max_step=8)
    with pytest.raises(pp.LoadflowNotConverged):
        loss_by_runpp(net)
    with pytest.warns(Notice, match="can still be optimised"):
        study = load_grid(net, {})
    x = study.vector({"vg:ext_grid.0": 1.05, "qc:shunt.0": 400})
    loss = study.points(x)[0].objectives["loss"]
    assert loss == pytest.approx(loss_by_runpp(written(study, x)), abs=1e-6)
    net.load["p_mw"] = 5000.0
    with pytest.raises(InputError, match=r"nor at any setting.* 0 MW, and its load is 5000 MW"):
        load_grid(net, {})


def test_the_error_blames_a_schedule_that_is_far_from_the_load():
    case = case9(("gen", np.s_[:], c.PG, [100, 900, 700]))
    with pytest.raises(InputError, match=r"for 1700 MW, and its load is 315 MW") as error:
        load_grid(case, {})
    assert "stored voltages" not in str(error.value)


def test_a_network_that_diverges_only_when_generators_switch_is_left_to_the_search():
    case = case9(("gen", [1, 2], c.QMAX, -250))
    runpf(case)
    with pytest.warns(Notice, match="if no generator switches"):
        study = load_grid(case, {"enforce_q_limits": True})
    assert not study.points(study.initial)[0].converged


def test_an_external_grid_is_not_blamed_for_supplying_the_load():
    net = high_voltage()
    net.load["p_mw"] = 5000.0
    pp.create_gen(net, 1, 2.0)
    with pytest.raises(InputError, match="Check the loads, their units"):
        load_grid(net, {})
