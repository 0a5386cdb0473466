"""What each load draws and each generator is scheduled for, in every condition."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Complex, Float

from jaxorpd.conditions.entries import Entry
from jaxorpd.grid.case import Injection
from jaxorpd.grid.conditions.elements import LOAD, Q_DRAWN, Elements
from jaxorpd.grid.conditions.outages import Outage
from jaxorpd.grid.network import PQ, SLACK, FixedOutput, Network
from jaxorpd.grid.setup.outputs import beyond_limits
from jaxorpd.grid.setup.study_file import BALANCE, GridCondition
from jaxorpd.problem.point import Violation
from jaxorpd.support.errors import notify
from jaxorpd_kernels.balanced.schedule import Sources

Values = Float[np.ndarray, " condition"]
_P, _Q = 0, 1
NOTHING_TO_BALANCE = f'"{BALANCE}" finds no scheduled generation that could be scaled to the load'


def totals(network: Network, injections: Sequence[Injection]) -> tuple[float, float]:
    """The load and the scheduled generation, in MW."""
    generators = [each for each in injections if each.kind == "gen"]
    netted = sum(each.power.real for each in generators if each.generator < 0)
    load = network.base_mva * float(network.nodes.load.real.sum()) + netted
    return load, sum(each.power.real for each in generators)


class Powers:
    """Most elements follow a scale. One that a condition sets or takes out has its own values."""

    def __init__(
        self,
        entries: Sequence[Entry[GridCondition]],
        outages: Sequence[Outage],
        elements: Elements,
        network: Network,
        balances: bool,  # by default
    ) -> None:
        self._entries, self._injections, self._network = entries, elements.injections, network
        self._own: dict[tuple[int, int], Values] = {}  # by injection and part; NaN where not set
        self.load_scale = np.array([each.keys.load_scale for each in entries])
        self._read_columns(elements)
        self._out: dict[int, Bool[np.ndarray, " condition"]] = {}
        for row, outage in enumerate(outages):
            for k in outage.injections:
                self._out.setdefault(k, np.zeros(len(entries), bool))[row] = True
                for part in (_P, _Q)[: 1 + bool(self._injections[k].power.imag)]:
                    self._values(k, part)[row] = 0
        asked = [e.keys.gen_scale for e in entries]
        asked = [(BALANCE if balances else 1.0) if each is None else each for each in asked]
        self.gen_scale = np.array([0.0 if each == BALANCE else each for each in asked])
        self._balance(np.array([each == BALANCE for each in asked]))

    def of(self, k: int, part: int = _P) -> Values:
        """One injection's P or Q, in MW or Mvar."""
        each = self._injections[k]
        scaled = self._scale(each, part) * (each.power.real, each.power.imag)[part]
        own = self._own.get((k, part))
        return scaled if own is None else np.where(np.isnan(own), scaled, own)

    def is_out(self, k: int) -> Bool[np.ndarray, " condition"]:
        return self._out.get(k, np.zeros(len(self._entries), bool))

    @property
    def load(self) -> Values:
        """In all, in MW."""
        drawing = (k for k, each in enumerate(self._injections) if each.kind != "gen")
        changes = (self.of(k) - self._injections[k].power.real for k in drawing)
        return totals(self._network, self._injections)[0] + sum(changes, 0 * self.load_scale)

    def as_columns(self) -> tuple[Float[np.ndarray, "condition power"], Values, Sources, Sources]:
        """The fields ``powers``, ``given``, ``sources`` and ``scheduled`` of the conditions."""
        scales = {"load": self.load_scale, "gen": self.gen_scale}
        places = {kind: n for n, kind in enumerate(k for k in scales if (scales[k] != 1).any())}
        columns, given = [scales[kind] for kind in places], [1.0] * len(places)
        sources: dict[tuple[int, int, bool], complex] = {}
        scheduled: dict[tuple[int, int, bool], complex] = {}
        for k, each in enumerate(self._injections):
            is_steady = each.generator >= 0
            for part, value in enumerate((each.power.real, each.power.imag)):
                if (k, part) in self._own:
                    column, slope = len(columns), 1.0
                    columns.append(self.of(k, part))
                    given.append(value)
                elif each.kind in places and value and not (each.kind == "gen" and part):
                    column, slope = places[each.kind], value
                else:
                    continue
                if is_steady and part == _P:
                    scheduled[column, each.generator, True] = slope
                if not (is_steady and self._follows_the_flow(each, part)):
                    power = (1, 1j)[part] * slope * (1 if each.kind == "gen" else -1)
                    key = column, each.node, is_steady
                    sources[key] = sources.get(key, 0) + power / self._network.base_mva
        data, values = np.reshape(columns, (-1, len(self._entries))).T, np.array(given)
        return data, values, _as_sources(sources, values), _as_sources(scheduled, values)

    def beyond_limits(self, outputs: Sequence[FixedOutput]) -> Iterator[Violation]:
        """Each output that passes a limit, in the condition where it does so most."""
        place: dict[object, int] = {each.name: k for k, each in enumerate(self._injections)}
        place |= {each.generator: k for k, each in enumerate(self._injections)}
        for output in outputs:
            k = place.get(output.where if output.generator < 0 else output.generator)
            if k is None:
                yield from beyond_limits([output])
            elif not self.is_out(k).all():
                values = self.of(k, int(output.what.startswith("q")))
                excess = np.maximum(output.lower - values, values - output.upper)
                row = int(np.nanargmax(np.where(self.is_out(k), np.nan, np.nan_to_num(excess))))
                for found in beyond_limits([output._replace(value=float(values[row]))]):
                    yield replace(found, condition=self._entries[row].name)

    def off_their_curves(self) -> list[str]:
        """The generators whose Q limits were read at another P than a condition gives them."""
        return [
            each.name
            for k, each in enumerate(self._injections)
            if each.has_curve and ((self.of(k) != each.power.real) & ~self.is_out(k)).any()
        ]

    def _follows_the_flow(self, generator: Injection, part: int) -> bool:
        """The slack's P, and the Q of what holds a voltage, come out of the power flow."""
        kind = self._network.nodes.kind[generator.node]
        return bool(kind == SLACK if part == _P else kind != PQ)

    def _scale(self, each: Injection, part: int) -> Values:
        if each.kind == "load":
            return self.load_scale
        return self.gen_scale if each.kind == "gen" and part == _P else np.ones(len(self._entries))

    def _values(self, k: int, part: int) -> Values:
        return self._own.setdefault((k, part), np.full(len(self._entries), np.nan))

    def _read_columns(self, elements: Elements) -> None:
        """A column for P or Q alone overrules one for the whole load."""
        columns = dict.fromkeys(column for each in self._entries for column in each.powers)
        for column in sorted(columns, key=lambda name: not name.startswith(LOAD)):
            given = np.array([each.powers.get(column, np.nan) for each in self._entries])
            quantity, members = elements.members(column)
            powers: Complex[np.ndarray, " unit"] = np.array(
                [self._injections[k].power for k in members]
            )
            first, total = self._injections[members[0]], powers.real.sum()
            if first.generator >= 0 and self._follows_the_flow(first, _P):
                notify(f"{column} is at the slack, whose P follows from the power flow")
            shares = powers.real / total if total else np.full(len(members), 1 / len(members))
            for k, share, power in zip(members, shares, powers, strict=True):
                factors = {_Q if quantity == Q_DRAWN else _P: share}
                if quantity == LOAD and power.imag and total:
                    factors[_Q] = power.imag / total
                for part, factor in factors.items():
                    np.copyto(self._values(k, part), factor * given, where=~np.isnan(given))

    def _balance(self, which: Bool[np.ndarray, " condition"]) -> None:
        """The scheduled total is linear in the scale, which is 0 so far in these conditions."""
        if not which.any():
            return
        generators = [k for k, each in enumerate(self._injections) if each.kind == "gen"]
        fixed = sum((self.of(k) for k in generators), 0 * self.gen_scale)
        self.gen_scale[which] = 1
        slope, rest = sum(self.of(k) for k in generators) - fixed, self.load - fixed
        for row in np.flatnonzero(which & ((slope <= 0) | (rest < 0))).tolist():
            surplus = f"the generators' own columns exceed the load by {-rest[row]:.6g} MW"
            raise self._entries[row].error(
                ["gen_scale"], NOTHING_TO_BALANCE if slope[row] <= 0 else surplus
            )
        self.gen_scale[which] = rest[which] / slope[which]


def _as_sources(powers: dict[tuple[int, int, bool], complex], given: Values) -> Sources:
    column, node, steady = np.array(list(powers), int).reshape(-1, 3).T
    return Sources(
        column, node, np.array(list(powers.values()), complex), given[column], steady > 0
    )
