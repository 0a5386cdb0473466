"""Each notice's remedy is tried: a study that follows it must load, and gain from it."""

import re
import tomllib

import numpy as np
import pandapower as pp
import pytest

from jaxorpd.grid.io.matpower import columns as c
from jaxorpd.grid.load import load_dispatch
from jaxorpd.support.errors import Notice
from networks import as_given, case9, case_fields
from small_nets import medium_voltage

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")


def idle_inverter():
    net = medium_voltage()
    pp.create_sgen(net, 2, 1, min_q_mvar=-3, max_q_mvar=3)
    return net


@pytest.mark.parametrize(
    ("make", "notice"),
    [
        (lambda: case_fields("case33bw"), "no control can move"),
        (idle_inverter, "the Q of sgen.0 has a range"),
        (
            lambda: case9(("bus", 2, c.BUS_TYPE, 1), ("gen", 2, [c.QG, c.QMAX], [-40, -10])),
            "the Q of the generator at bus 3 has a range",
        ),
    ],
)
def test_the_suggested_entry_lowers_the_loss_and_ends_the_notice(make, notice, recwarn):
    with pytest.warns(Notice, match=notice) as caught:
        _, before = as_given(make())
    [text] = [str(each.message) for each in caught if each.category is Notice]
    [(name, entry)] = tomllib.loads(re.search(r'"qc?:.*\}', text)[0]).items()
    study, _ = as_given(make(), **{f"controls.{name}": entry})
    after = study.points(np.r_[study.initial[:-1], study.upper[-1]])[0]
    assert after.objectives["loss"] < before.objectives["loss"]
    assert not [each for each in recwarn if each.category is Notice]


def test_parallel_taps_have_a_notice_unless_the_study_joins_or_names_them(recwarn):
    with pytest.warns(Notice, match=r"between them: tap:trafo\.0 with tap:trafo\.1") as caught:
        load_dispatch(medium_voltage(2), {})
    [text] = [str(each.message) for each in caught if each.category is Notice]
    joined = load_dispatch(
        medium_voltage(2), {"controls": tomllib.loads(re.search('".*}', text)[0])}
    )
    assert [(k, each.control.name) for k, each in joined.members if "tap" in each.control.name] == [
        (len(joined.controls) - 1, f"tap:trafo.{k}") for k in (0, 1)
    ]
    load_dispatch(medium_voltage(2), {f"controls.tap:trafo.{k}": True for k in (0, 1)})
    assert not [each for each in recwarn if each.category is Notice]
