"""Which switches a study moves, and whether their valid states are few enough to list."""

from typing import NamedTuple

from jaxorpd.feeder.circuit import Circuit
from jaxorpd.feeder.planning.topology import NO_STATE, Closed, Supply, joins, line_on_a_loop
from jaxorpd.feeder.planning.zones import ZoneGraph
from jaxorpd.feeder.settings import MARKED
from jaxorpd.support import text
from jaxorpd.support.errors import InputError, notify

# Up to so many switches and valid states, the states are listed and each is factorised once.
_MOST_LISTED, _MOST_CONFIGURATIONS = 16, 1024


class States(NamedTuple):
    supply: Supply
    valid: list[Closed]  # empty with `zone_graph`
    zone_graph: ZoneGraph | None = None


def switch_states(circuit: Circuit, listed: list[str] | None, any_number: bool) -> States:
    """The states of the ``listed`` switches, or by default of the marked ones that lie on loops.

    Marked switches with too many states to list move only if ``any_number`` is set.
    """
    names = _without_partly_open(circuit, list(circuit.switches) if listed is None else listed)
    if listed is not None:
        states = _states(circuit, names)
    elif any_number:
        states = _states(circuit, Supply(circuit, names).on_loops() or names)
    else:
        states = _default_states(circuit, names)
    has_ties = states.supply.switches or (listed is None and not all(map(circuit.is_closed, names)))
    if has_ties and (line := line_on_a_loop(circuit, names)):
        notify(
            f"{circuit.element_name(line)} lies on a loop that no switch can open, so every plan "
            "keeps that loop"
        )
    return states


def _without_partly_open(circuit: Circuit, names: list[str]) -> list[str]:
    """Leave out switches that are open on some phases, which would pass the others when open."""
    partly = [n for n in names if (line := circuit.when_open(n)) and joins(circuit, line)]
    if partly:
        some = text.listed(map(circuit.element_name, partly))
        notify(f"open on some phases only, and so left as they are in every plan: {some}")
    return [name for name in names if name not in partly]


def _default_states(circuit: Circuit, names: list[str]) -> States:
    """By default, switches move only if the feeder is radial and has a few other such states."""
    if not all(map(circuit.is_closed, names)):
        useful = Supply(circuit, names).on_loops()
        if not (states := _listed(circuit, useful)):
            notify(
                f"{len(useful)} switches lie on loops, and stay as they are unless the study has "
                f'switches = "{MARKED}"'
            )
        elif states.supply.given in states.valid and len(states.valid) > 1:
            return states
    return _states(circuit, [])


def _listed(circuit: Circuit, switches: list[str]) -> States | None:
    """The valid states as a list, or None if there are too many."""
    if len(switches) > _MOST_LISTED:
        return None
    valid = (supply := Supply(circuit, switches)).valid_states()
    return States(supply, valid) if len(valid) <= _MOST_CONFIGURATIONS else None


def _states(circuit: Circuit, switches: list[str]) -> States:
    if states := _listed(circuit, switches):
        if not states.valid:
            raise InputError(NO_STATE)
        return states
    if not (zone_graph := ZoneGraph.of(circuit, switches)):
        raise InputError(
            f"none of the {len(switches):,} switches can move, as none lies on a loop that a "
            "tie closes"
        )
    return States(Supply(circuit, zone_graph.names), [], zone_graph)
