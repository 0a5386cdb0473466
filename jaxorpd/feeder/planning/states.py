"""Which switches a study moves, and whether their valid states are few enough to list."""

from typing import NamedTuple

from jaxorpd.feeder.circuit import Circuit
from jaxorpd.feeder.planning.switching import Switching
from jaxorpd.feeder.planning.topology import (
    MOST_CONFIGURATIONS,
    MOST_LISTED,
    NO_STATE,
    Closed,
    Supply,
)
from jaxorpd.support.errors import InputError, notify


class States(NamedTuple):
    supply: Supply
    valid: list[Closed]  # empty with `switching`
    switching: Switching | None = None


def switch_states(circuit: Circuit, listed: list[str] | None) -> States:
    """Without a list, those of the marked switches on the loops that open ties would close."""
    if listed is not None:
        return _states(circuit, listed)
    if not all(map(circuit.is_closed, circuit.switches)):
        useful = Supply(circuit, list(circuit.switches)).on_loops()
        try:
            supply, valid, switching = states = _states(circuit, useful)
        except InputError as error:
            if len(useful) > MOST_LISTED:
                notify(f"the switches stay as they are: {error}")
        else:
            if switching.has_radial_start if switching else supply.given in valid and valid[1:]:
                return states
    return _states(circuit, [])


def _states(circuit: Circuit, switches: list[str]) -> States:
    if len(switches) <= MOST_LISTED:
        supply = Supply(circuit, switches)
        if not (valid := supply.valid_states()):
            raise InputError(NO_STATE)
        if len(valid) <= MOST_CONFIGURATIONS:
            return States(supply, valid)
    if not (switching := Switching.of(circuit, switches)):
        raise InputError(
            f"none of the {len(switches):,} switches can move, as none lies on a loop that a "
            "tie closes"
        )
    return States(Supply(circuit, switching.names), [], switching)
