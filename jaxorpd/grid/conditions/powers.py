"""What each load draws and each generator is scheduled for, in every condition."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float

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

Entries = Sequence[Entry[GridCondition]]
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
    """The P and Q of every injection in every condition.

    Most follow the load or generation scale. A table's column, or an outage, overrides the scale.
    """

    def __init__(
        self,
        entries: Entries,
        outages: Sequence[Outage],
        elements: Elements,
        network: Network,
        balances: bool,  # Whether generation is scaled to the load where no gen_scale is given.
    ) -> None:
        self._entries, self._injections, self._network = entries, elements.injections, network
        # By injection and component. A condition that follows the scale has NaN.
        self._overrides: dict[tuple[int, int], Values] = {}
        self.load_scale = np.array([each.keys.load_scale for each in entries])
        self._read_columns(elements)
        self._out: dict[int, Bool[np.ndarray, " condition"]] = {}
        for row, outage in enumerate(outages):
            for k in outage.injections:
                self._out.setdefault(k, np.zeros(len(entries), bool))[row] = True
                self._override(k, _P)[row] = 0
                if self._injections[k].power.imag:
                    self._override(k, _Q)[row] = 0
        default = BALANCE if balances else 1.0
        asked = [default if e.keys.gen_scale is None else e.keys.gen_scale for e in entries]
        self.gen_scale = np.array([0.0 if each == BALANCE else each for each in asked])
        self._balance(np.array([each == BALANCE for each in asked]))

    def of(self, k: int, component: int = _P) -> Values:
        """One injection's P or Q, in MW or Mvar."""
        each = self._injections[k]
        given = each.power.real if component == _P else each.power.imag
        scaled, override = self._scale(each, component) * given, self._overrides.get((k, component))
        return scaled if override is None else np.where(np.isnan(override), scaled, override)

    def is_out(self, k: int) -> Bool[np.ndarray, " condition"]:
        return self._out.get(k, np.zeros(len(self._entries), bool))

    @property
    def load(self) -> Values:
        """The total load in each condition, in MW."""
        drawing = (k for k, each in enumerate(self._injections) if each.kind != "gen")
        changes = (self.of(k) - self._injections[k].power.real for k in drawing)
        return totals(self._network, self._injections)[0] + sum(changes, 0 * self.load_scale)

    def as_columns(self) -> tuple[Float[np.ndarray, "condition power"], Values, Sources, Sources]:
        """The fields ``powers``, ``given``, ``sources`` and ``scheduled`` of the conditions."""
        scales = {"load": self.load_scale, "gen": self.gen_scale}
        varying = [kind for kind, scale in scales.items() if (scale != 1).any()]
        columns, given = [scales[kind] for kind in varying], [1.0] * len(varying)
        sources: dict[tuple[int, int, bool], complex] = {}
        scheduled: dict[tuple[int, int, bool], complex] = {}
        for k, each in enumerate(self._injections):
            is_steady = each.generator >= 0  # Unlike a node's load, it does not vary with voltage.
            for component, value in enumerate((each.power.real, each.power.imag)):
                if (k, component) in self._overrides:
                    column, slope = len(columns), 1.0
                    columns.append(self.of(k, component))
                    given.append(value)
                elif each.kind in varying and value and (each.kind == "load" or component == _P):
                    column, slope = varying.index(each.kind), value
                else:
                    continue
                if is_steady and component == _P:
                    scheduled[column, each.generator, True] = slope
                if not (is_steady and self._is_power_flow_result(each, component)):
                    sign = 1 if each.kind == "gen" else -1
                    power = (1 if component == _P else 1j) * slope * sign
                    key = column, each.node, is_steady
                    sources[key] = sources.get(key, 0) + power / self._network.base_mva
        data, values = np.reshape(columns, (-1, len(self._entries))).T, np.array(given)
        return data, values, _as_sources(sources, values), _as_sources(scheduled, values)

    def beyond_limits(self, outputs: Sequence[FixedOutput]) -> Iterator[Violation]:
        """The violation of each fixed output's limits, in the condition where it is largest."""
        place: dict[object, int] = {each.name: k for k, each in enumerate(self._injections)}
        place |= {each.generator: k for k, each in enumerate(self._injections)}
        for output in outputs:
            k = place.get(output.where if output.generator < 0 else output.generator)
            if k is None:
                yield from beyond_limits([output])
            elif not self.is_out(k).all():
                values = self.of(k, _Q if output.what.startswith("q") else _P)
                excess = np.maximum(output.lower - values, values - output.upper)
                row = int(np.nanargmax(np.where(self.is_out(k), np.nan, np.nan_to_num(excess))))
                for found in beyond_limits([output._replace(value=float(values[row]))]):
                    yield replace(found, condition=self._entries[row].name)

    def off_their_curves(self) -> list[str]:
        """The generators whose capability curve was read at a P that some condition changes."""
        return [
            each.name
            for k, each in enumerate(self._injections)
            if each.has_curve and ((self.of(k) != each.power.real) & ~self.is_out(k)).any()
        ]

    def _is_power_flow_result(self, generator: Injection, component: int) -> bool:
        """Whether the power flow determines this: P at a slack, or Q at a slack or PV node."""
        kind = self._network.nodes.kind[generator.node]
        return bool(kind == SLACK if component == _P else kind != PQ)

    def _scale(self, each: Injection, component: int) -> Values:
        if each.kind == "load":
            return self.load_scale
        is_scaled = each.kind == "gen" and component == _P
        return self.gen_scale if is_scaled else np.ones(len(self._entries))

    def _override(self, k: int, component: int) -> Values:
        return self._overrides.setdefault((k, component), np.full(len(self._entries), np.nan))

    def _read_columns(self, elements: Elements) -> None:
        """Apply the tables' columns. One for P or Q alone overrules one for the whole load."""
        columns = dict.fromkeys(column for each in self._entries for column in each.powers)
        for column in sorted(columns, key=lambda name: not name.startswith(LOAD)):
            given = np.array([each.powers.get(column, np.nan) for each in self._entries])
            quantity, members = elements.members(column)
            powers = np.array([self._injections[k].power for k in members])
            first, total = self._injections[members[0]], powers.real.sum()
            if first.generator >= 0 and self._is_power_flow_result(first, _P):
                notify(f"{column} is at the slack, whose P follows from the power flow")
            shares = powers.real / total if total else np.full(len(members), 1 / len(members))
            for k, share, power in zip(members, shares, powers, strict=True):
                factors = {_Q if quantity == Q_DRAWN else _P: share}
                if quantity == LOAD and power.imag and total:
                    factors[_Q] = power.imag / total
                for component, factor in factors.items():
                    np.copyto(self._override(k, component), factor * given, where=~np.isnan(given))

    def _balance(self, which: Bool[np.ndarray, " condition"]) -> None:
        """Set ``gen_scale``, which is 0 on entry in these conditions, so generation equals load."""
        if not which.any():
            return
        generators = [k for k, each in enumerate(self._injections) if each.kind == "gen"]
        fixed = sum((self.of(k) for k in generators), 0 * self.gen_scale)
        self.gen_scale[which] = 1
        slope, rest = sum(self.of(k) for k in generators) - fixed, self.load - fixed
        if (impossible := which & ((slope <= 0) | (rest < 0))).any():
            row = int(impossible.argmax())
            surplus = f"the generators' own columns exceed the load by {-rest[row]:.6g} MW"
            problem = NOTHING_TO_BALANCE if slope[row] <= 0 else surplus
            raise self._entries[row].error(["gen_scale"], problem)
        self.gen_scale[which] = rest[which] / slope[which]


def _as_sources(powers: dict[tuple[int, int, bool], complex], given: Values) -> Sources:
    column, node, steady = np.array(list(powers), int).reshape(-1, 3).T
    power = np.array(list(powers.values()), complex)
    return Sources(column, node, power, given[column], steady > 0)
