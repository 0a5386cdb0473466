"""States that are not listed, against a list of all the valid ones."""

import numpy as np
import pytest

import jaxorpd
from feeders import BASES, tiny, written
from jaxorpd.feeder.planning.topology import Supply
from jaxorpd.feeder.planning.zones import ZoneGraph

SPURS = "".join(f"New Line.S{k} bus1=End bus2=B{k}\n" for k in range(17))
RING = "".join(
    f"New Line.R{k} bus1={f'B{k - 1}' if k else 'End'} bus2=B{k} switch=yes\n" for k in range(17)
)


def random_feeder(seed):
    """Laterals of fewer phases, a regulator, and ties on the phases that their ends share."""
    random, phases, lines = np.random.default_rng(seed), ["123"], []

    def line(a, b, own, more=""):
        ends = " ".join(f"bus{k}=b{bus}.{'.'.join(own)}" for k, bus in enumerate((a, b), 1))
        lines.append(f"New Line.l{len(lines)} phases={len(own)} {ends} {more}")

    phases += ["123", "123"]
    line(0, 1, "123")
    for bus in range(3, 10):
        above = random.integers(bus)
        count = len(phases[above]) - (random.random() < 0.3 and len(phases[above]) > 1)
        phases.append("".join(sorted(random.permutation(list(phases[above]))[:count])))
        line(above, bus, phases[bus])
    while len(lines) < 11:
        a, b = random.permutation(10)[:2]
        if shared := sorted(set(phases[a]) & set(phases[b])):
            line(a, b, shared[: random.choice([1, 3, 3])], "enabled=no")
    regulator = "New Transformer.r buses=[b1 b2] kvs=[12.47 12.47] kvas=[9e3 9e3] xhl=0.01\n"
    regulator += "New RegControl.r transformer=r winding=2 ptratio=60"
    load = "New Load.a bus1=b2 kv=12.47 kw=500"
    return "\n".join(["New Circuit.c bus1=b0 basekv=12.47", *lines, regulator, load, BASES])


@pytest.mark.parametrize("seed", range(12))
def test_any_controls_give_a_valid_state_with_the_locks_of_the_list(tmp_path, seed):
    listed = written(tmp_path, random_feeder(seed), switches="all").planning
    circuit = listed.circuit
    switching = ZoneGraph.of(circuit, listed.switches)
    radial, supply = switching.radial, Supply(circuit, switching.names)
    asked = np.random.default_rng(0).integers(len(radial.switches), size=(radial.count, 3000))
    is_open = np.unique(radial.are_open(asked), axis=1)
    states = list(map(tuple, (~is_open.T).tolist()))
    assert set(states) == set(supply.valid_states())
    assert len(states) == len(listed.configurations)
    ways = switching.feeding_entries(is_open)[switching.regulator_zones[0]]
    locked = switching.locks(np.zeros(1, bool), acting=True)[ways, 0]
    assert locked.tolist() == supply.fed_backwards(circuit.regulators[0], states).tolist()


def test_many_marked_switches_move_once_the_study_asks(tmp_path):
    more = RING + "New Line.Tie bus1=B16 bus2=Middle switch=yes enabled=no"
    with pytest.warns(jaxorpd.Notice, match='18 switches lie on loops.*switches = "marked"'):
        assert "switches" not in tiny(tmp_path, more).names  # as released
    study = tiny(tmp_path, more, switches="marked")
    assert (len(study.radial.switches), study.named(study.initial)["switches"]) == (18, ("Tie",))


def test_listed_and_unlisted_states_of_the_same_switches_are_different_studies(tmp_path):
    more = SPURS + "New Line.Tie bus1=End bus2=Source enabled=no"
    every = tiny(tmp_path, more, switches="all", upqc={"count": 0})
    named = tiny(tmp_path, more, switches=list(every.radial.names), upqc={"count": 0})
    assert named.radial is None and named.fingerprint != every.fingerprint


def test_a_tie_that_is_open_on_one_phase_is_no_open_switch(tmp_path):
    more = "New Line.Tie bus1=End bus2=Source switch=yes\nOpen Line.Tie 1 1"
    with pytest.warns(jaxorpd.Notice, match="open on some phases only.*Tie"):
        assert not tiny(tmp_path, more).planning.switches
        with pytest.raises(jaxorpd.InputError, match="no state of the listed switches is radial"):
            tiny(tmp_path, more, switches=["Spur", "Tie"])


def test_a_loop_that_no_switch_opens_is_named(tmp_path):
    more = "New Line.Mesh bus1=End bus2=Source\nNew Line.Far bus1=End bus2=Far\n"
    with pytest.warns(jaxorpd.Notice, match="Mesh lies on a loop that no switch can open"):
        tiny(
            tmp_path, more + "New Line.Tie bus1=Far bus2=Middle enabled=no", switches=["Far", "Tie"]
        )


def test_the_induced_voltage_of_a_dead_phase_is_no_unbalance(tmp_path):
    lateral = "New Line.One bus1=End.1 bus2=Far.1 phases=1\nNew Load.Far bus1=Far.1 phases=1 kv=7.2"
    tie = "New Line.Tie bus1=Far bus2=Middle length=2\nOpen Line.Tie 2"
    study = tiny(tmp_path, f"{lateral} kw=10\n{tie}", limits={"unbalance": 2})
    [given] = study.points(study.initial)
    assert given.feasible and given.details["unbalance"] < 0.1


def test_a_mesh_as_given_is_no_feasible_plan(tmp_path):
    study = tiny(tmp_path, RING + "New Line.Tie bus1=B16 bus2=Middle", switches="all")
    [given] = study.cross_checked(study.points(study.initial))
    assert [(each.what, each.where) for each in given.violations] == [("not_radial", "switches")]


def test_a_switch_for_each_phase_stays_closed(tmp_path):
    poles = "".join(f"New Line.P{k} phases=1 bus1=B16.{k} bus2=Far.{k}\n" for k in (1, 2, 3))
    tie = "New Line.Tie bus1=Far bus2=Middle enabled=no"
    study = tiny(tmp_path, RING + poles + tie, switches="all")
    assert study.radial.names == ("Spur", *(f"R{k}" for k in range(17)), "Tie")
    assert study.points(study.initial)[0].feasible


def test_a_upqc_turns_round_with_its_line(tmp_path):
    tie = "New Line.Tie bus1=B16 bus2=Middle switch=yes enabled=no\n"
    more = RING.replace("bus1=End", "bus1=Far") + "New Line.Link bus1=End bus2=Far\n" + tie
    switches = ["Spur", "Tie", *(f"R{k}" for k in range(17))]
    study = tiny(tmp_path, more, switches=switches, upqc={"count": 1, "buses": ["Far"]})
    for opened, terminal in (("Tie", 1), ("Spur", 2)):
        script = study.export(study.vector({"switches": opened, "upqc1:kvar": 50}))["best.dss"]
        assert f"Edit line.link bus{terminal}=plan_upqc1" in script


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ("", "none of the 19 switches can move"),
        (
            "New Line.Tie bus1=End bus2=Far enabled=no\nNew Load.Far bus1=Far kv=12.47 kw=9",
            "leaves Far.1 dead. Close a switch",
        ),
        (
            "".join(
                f"New Line.P{a} phases=2 bus1=End.{a}.{b} bus2=Far.{a}.{b}\n"
                for a, b in ("12", "23", "31")
            ),
            "no state of the listed switches is radial",
        ),
    ],
)
def test_switches_that_allow_no_state_are_refused(tmp_path, more, words):
    with pytest.raises(jaxorpd.InputError, match=words):
        tiny(tmp_path, SPURS + more, switches="all")
