"""How a study file gives conditions, and what is said of bad ones."""

import pandapower as pp
import pytest

import jaxorpd
from jaxorpd.grid.case import Adjustments
from jaxorpd.grid.conditions.elements import Elements
from jaxorpd.grid.dispatch.fingerprint import fingerprint_of
from jaxorpd.grid.load import _read_case, load_dispatch
from networks import MATPOWER, case9
from small_nets import high_voltage

pytestmark = pytest.mark.filterwarnings("ignore::jaxorpd.Notice")


def dispatch_of(tmp_path, text, table=""):
    (tmp_path / "hours.csv").write_text(table)
    (tmp_path / "s.toml").write_text(f"network = '{MATPOWER / 'case30.m'}'\n{text}")
    return load_dispatch(tmp_path / "s.toml", {})


PEAK, TABLE = '[[conditions]]\nname = "peak"\n', 'conditions = "hours.csv"'


@pytest.mark.parametrize(
    ("text", "table", "message"),
    [
        (
            PEAK + 'out = ["25-26"]',
            "",
            "line 4.*'peak', the outage of 25-26 cuts off bus 26, with 3.5 MW",
        ),
        (PEAK + 'out = ["27-29", "27-30"]', "", "'peak'.* cuts off bus 29, 30, with 13 MW"),
        (PEAK + 'out = "12-13"', "", "'peak'.* cuts off bus 13$"),
        (PEAK + 'out = ["1-9"]', "", "'peak', unknown branch or generator in service '1-9'"),
        (PEAK + 'out = ["gen:1"]', "", "'peak', gen:1 is at the slack"),
        (PEAK + "weight = 0", "", r"every condition has the weight 0 \('peak'\)"),
        (PEAK + "weight = -1", "", "line 4.*'peak'.*greater than or equal to 0"),
        (PEAK + PEAK.replace("peak", "Peak"), "", "line 5.*two conditions are named 'Peak'"),
        (PEAK + 'gen_scale = "all"', "", "'peak'.*a number or \"balance\""),
        (PEAK + "vm_min = 1.2", "", "'peak', bus 1 would have vm_min 1.2 above"),
        (PEAK + "limits.bus.99.vm_min = 0.9", "", "'peak', unknown bus '99'"),
        (PEAK + 'follows = "peak"', "", "'peak', only a condition with the weight 0"),
        ('outages = ["9-11"]', "", "outages.*'9-11 out'.*cuts off bus 11"),
        ('outages = { except = "1-9" }', "", "except.*unknown branch"),
        ('objectives = "lindex_worst"', "", "needs"),
        ('[controls]\n"vg:*" = { each = true }', "", "each: it needs"),
        (TABLE, "hour,pd:31\n1,4\n", "hours.csv.*pd:31"),
        (TABLE, "hour,vg:2\n1,1.02\n", "hours.csv.*vg:2"),
        (TABLE, "hour,q:2\n1,5\n", "hours.csv.*q:2"),
        (TABLE, "hour,weight,load\na,,1\nb,0.8,1\n", "line 2: condition 'a' has no weight"),
        ("limits.generator_q = false\n" + PEAK + "limits.generator_q = true", "", "only drop"),
        (TABLE, "hour,out\nnoon,25-26\n", "hours.csv, line 2: in condition 'noon'.*cuts off"),
        (TABLE, "hour,weight\nnoon,-2\n", "hours.csv, line 2: in condition 'noon'.*weight"),
        (TABLE, "hour,pg:2,gen\nnoon,900,balance\n", "'noon'.*exceed the load"),
        ('conditions = "gone.csv"', "", "line 2.*there is no file"),
    ],
)
def test_bad_input_names_its_condition(tmp_path, text, table, message):
    with pytest.raises(jaxorpd.InputError, match=message):
        dispatch_of(tmp_path, text, table)


def test_a_condition_that_no_setting_solves_is_named():
    with pytest.raises(jaxorpd.InputError, match=r"in condition 'huge' does not converge.*Lower"):
        jaxorpd.load(case9(), conditions=[{}, {"name": "huge", "load_scale": 9}])
    with pytest.raises(jaxorpd.InputError, match=r"in condition '35-36 out' .* outages.except"):
        jaxorpd.load(MATPOWER / "case57.m", outages=["35-36"])


def test_all_outages_are_those_that_split_nothing():
    dispatch = load_dispatch(MATPOWER / "case118.m", {"outages": {"except": ["5-8", "2"]}})
    names = dispatch.conditions.names
    assert len(names) == 1 + 186 - 9 - 2 and {"42-49 out", "42-49#2 out"} <= set(names)
    assert not {"8-5 out", "1-3 out"} & set(names)
    assert dispatch.conditions.weights.tolist() == [1] + [0] * 175
    splitting = "8-9, 9-10, 71-73, 85-86, 86-87, 110-111, 110-112, 68-116, 12-117"
    assert dispatch.summary[-1].endswith(splitting)


def test_an_outage_takes_the_values_of_the_nearest_load_unless_it_follows_another():
    conditions = [{"name": "a", "load_scale": 0.5}, {"name": "b", "load_scale": 1.1}]
    conditions += [{"weight": 0}, {"weight": 0, "follows": "A"}]
    study = jaxorpd.load(case9(), conditions=conditions, controls={"vg:2": {"each": True}})
    found = study.points(study.initial)[0].details["conditions"]
    assert [each.get("follows") for each in found] == [None, None, "b", "a"]


def test_a_tables_entry_gives_defaults_and_its_values_are_in_the_fingerprint(tmp_path):
    text = 'gen_scale = "balance"\n[[conditions]]\nname = "May"\nfile = "hours.csv"\nweight = 3\n'
    first, second = (
        dispatch_of(tmp_path, text, f"hour,load,weight\n1,0.5,\n2,{scale},1\n")
        for scale in (1, 1.1)
    )
    assert first.conditions.names == ("May 1", "May 2")
    assert first.conditions.weights.tolist() == [0.75, 0.25]
    assert [each["gen_scale"] for each in first.conditions.facts] == [0.5, 1]
    assert fingerprint_of(first) != fingerprint_of(second)


def test_columns_go_by_the_usual_names_and_never_by_a_guess():
    column_of = Elements(_read_case(case9(gen=[1]), Adjustments())).column_of
    headings = "Pd 5", "PL_5", "Qd bus 5", "5 Q", "Load 5", "q:load 5", "Pg2", "gen 2#2", "P5"
    columns = "pd:5", "pd:5", "qd:5", "qd:5", "load:5", "qd:5", "pg:2", "pg:2#2", "pd:5"
    assert tuple(map(column_of, headings)) == columns
    net = high_voltage()
    pp.create_load(net, 2, 1, name="Load 0")
    by_name = Elements(_read_case(net, Adjustments())).column_of
    headings = "load.0", "Load 0", "load.0.p_mw", "q:Load 0"
    assert tuple(map(by_name, headings)) == ("load:load.0", "load:load.1", "pd:load.0", "qd:load.1")
    for of, heading in [
        (column_of, "5"),
        (column_of, "P2"),
        (column_of, "pg:5"),
        (by_name, "load 1"),
    ]:
        with pytest.raises(ValueError, match="unknown load or generator"):
            of(heading)
