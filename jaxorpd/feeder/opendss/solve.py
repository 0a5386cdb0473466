"""Solves plans in OpenDSS: to check the JAX solver, as the other back end, and for the export.

OpenDSS's own UPFC element does not conserve power. A UPQC is therefore an ideal transformer and
a var source in each phase, which are set again and again until they obey its control law.
"""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from jaxorpd.feeder.circuit import GROUND, Circuit, ControlState
from jaxorpd.feeder.opendss import base_cases
from jaxorpd.feeder.opendss.engine import FORGET_VOLTAGES, Engine, as_complex, engine
from jaxorpd.feeder.planning.plans import AS_GIVEN, Flows, Planning, Plans
from jaxorpd.feeder.planning.sites import ShuntSite, UpqcLine
from jaxorpd.feeder.settings import PvSettings, UpqcSettings
from jaxorpd_kernels.three_phase.devices import FIRST_GAIN, MOST_BOOST, relaxed_step
from jaxorpd_kernels.three_phase.flow import JITTER

_MOST_UPQC_ITERATIONS = 150
_NEAR = 1e-8  # pu, the largest gap between a UPQC's setting and its control law
_KEEP_FACTORISATION = 2 | 0x10000000  # SolverOptions: a tap change patches the matrix in place


def solve_in_opendss(
    planning: Planning, plans: Plans, weathers: int, condition: int = AS_GIVEN
) -> Flows:
    """Solve each plan on a newly compiled feeder, in the study's first ``weathers``."""
    flows = Flows.unsolved(planning, len(plans.configuration), weathers)
    for k in range(len(plans.configuration)):
        plan = _Plan(planning, plans.row(k), condition)
        with engine([*planning.circuit.script.snapshot, *plan.commands()]) as dss:
            for weather in range(weathers):
                if plan.solve(dss, weather) is None:
                    break
                plan.record(dss, flows, (k, weather))
    return flows


def plan_script(planning: Planning, row: Plans, heading: str) -> str:
    """A file that needs no other, and solves one plan under the nominal weather."""
    plan, circuit = _Plan(planning, row), planning.circuit
    with engine([*circuit.script.snapshot, *plan.commands()]) as dss:
        tolerance = plan.solve(dss, 0)
        settled = plan.start if tolerance is None else plan.controls(dss)
    lines = [
        f"! {heading}",
        "! The feeder as given, without its comments and reporting commands:",
        *circuit.script.commands,
        "",
        "! The plan. Each UPQC is fixed at its operating point under the nominal weather.",
        *plan.commands(),
        *(command for upqc in plan.upqcs if tolerance for command in upqc.commands()),
        *base_cases.control_commands(settled, circuit),
        f"Set tolerance={tolerance or 1e-8}",
        "Solve",
    ]
    return "\n".join(lines) + "\n"


class _Plan:
    """One plan as OpenDSS commands, and the loop that solves it."""

    def __init__(self, planning: Planning, row: Plans, condition: int = AS_GIVEN) -> None:
        self.planning, self.row, self.condition = planning, row, condition
        circuit = planning.circuit
        base = planning.configurations[int(row.configuration)].base
        taps = np.where(row.locked, [each.neutral for each in circuit.regulators], base.taps)
        self.start = base._replace(taps=tuple(taps.tolist()))
        self.prefix = circuit.script.unused_prefix
        self.pvs = {
            f"{self.prefix}pv{k + 1}": (kw, planning.pv_sites[site])
            for k, kw, site in _installed(row.pv_kw, row.pv_site)
        }
        self.upqcs = [
            _Upqc(circuit, f"{self.prefix}upqc{k + 1}", k, planning.upqc_lines[line], kvar)
            for k, kvar, line in _installed(row.upqc_kvar, row.upqc_line)
        ]

    def commands(self) -> list[str]:
        planning, circuit, row = self.planning, self.planning.circuit, self.row
        commands = base_cases.state_commands(circuit, planning.switches, ~row.is_open, row.locked)
        if planning.frozen:
            commands += base_cases.freeze_commands(circuit, self.start)
        if (conditions := planning.conditions) and self.condition != AS_GIVEN:
            commands += base_cases.load_commands(circuit, conditions.load_scale[self.condition])
        pv = planning.settings.pv
        if self.pvs:
            commands.append(_curve(f"{self.prefix}heat", pv.temperature_curve))
            commands.append(_curve(f"{self.prefix}efficiency", pv.efficiency_curve))
        commands += [self._pv_system(name, kw, site, pv) for name, (kw, site) in self.pvs.items()]
        for k, kvar, site in _installed(row.capacitor_kvar, row.capacitor_site):
            name = f"{self.prefix}cap{k + 1}"
            commands.append(_capacitor(circuit, name, kvar, planning.capacitor_sites[site]))
        most_kw = circuit.load_kw + float(row.pv_kw.sum() + row.upqc_kvar.sum())
        commands += [command for upqc in self.upqcs for command in upqc.definition(most_kw)]
        if self.upqcs:
            commands += ["MakeBusList", *(upqc.base_voltage() for upqc in self.upqcs)]
        return [*commands, FORGET_VOLTAGES]

    def _pv_system(self, name: str, kw: float, site: ShuntSite, pv: PvSettings) -> str:
        nodes = site.nodes if site.neutral == GROUND else (*site.nodes, site.neutral)
        return (
            f"New PVSystem.{name} {_connection(site)} "
            f"bus1={_terminal(self.planning.circuit, site.bus, nodes)} "
            f"pmpp={kw!r} kva={kw * pv.kva_per_kw!r} pf=1 %cutin={100 * pv.cut_in!r} "
            f"%cutout={100 * pv.cut_in!r} p-tcurve={self.prefix}heat "
            f"effcurve={self.prefix}efficiency {self._weather(0)}"
        )

    def _weather(self, sample: int) -> str:
        weather = self.planning.weather_in(self.condition)
        irradiance, temperature = (float(series[sample]) for series in weather)
        return f"irradiance={irradiance!r} temperature={temperature!r}"

    def solve(self, dss: Engine, weather: int) -> float | None:
        """Solve from the base case's taps. Returns the tolerance reached, or None on failure."""
        dss.run([f"Edit PVSystem.{name} {self._weather(weather)}" for name in self.pvs])
        dss.run(base_cases.control_commands(self.start, self.planning.circuit))
        dss.YMatrix.SolverOptions(_KEEP_FACTORISATION)
        return base_cases.settle(dss, lambda: self._flow(dss))

    def _flow(self, dss: Engine) -> float | None:
        for upqc in self.upqcs:
            upqc.gap, upqc.pace = 0.0, FIRST_GAIN
        for count in range(_MOST_UPQC_ITERATIONS):
            if (tolerance := dss.converge()) is None:
                return None
            settings = [upqc.wanted(dss, self.planning.settings.upqc) for upqc in self.upqcs]
            pairs = list(zip(self.upqcs, settings, strict=True))
            near = max(_NEAR if count < 60 else JITTER, tolerance)
            if all(upqc.is_near(*wanted, near) for upqc, wanted in pairs):
                return tolerance
            for upqc, wanted in pairs:
                upqc.apply(dss, *wanted)
        return None

    def controls(self, dss: Engine) -> ControlState:
        """The present taps and banks. Frozen banks, which the engine omits, are as at the start."""
        found = base_cases.read_state(dss, self.planning.circuit)
        return found._replace(banks=self.start.banks | found.banks)

    def record(self, dss: Engine, flows: Flows, at: tuple[int, int]) -> None:
        circuit = self.planning.circuit
        flows.converged[at], flows.loss[at] = True, dss.Circuit.Losses()[0]
        flows.voltages[at] = voltages = base_cases.node_voltages(dss, circuit)
        controls = self.controls(dss)
        flows.taps[at], flows.closed[at] = controls.taps, controls.closed(circuit)
        for upqc in self.upqcs:
            neutral = np.append(voltages, 0)[upqc.site.neutral]
            boost = (upqc.ratio - 1) * (voltages[upqc.near] - neutral)
            flows.boost[at][upqc.unit, : len(boost)] = boost


class _Upqc:
    def __init__(self, circuit: Circuit, name: str, unit: int, site: UpqcLine, kvar: float) -> None:
        self.circuit, self.name, self.unit, self.site = circuit, name, unit, site
        self.near, self.acts = site.line.nodes[site.terminal], np.array(site.acts)
        self.rating = 1e3 * kvar / self.acts.sum()
        self.ratio, self.var = np.ones(len(self.near)), np.zeros(len(self.near))
        self.gap: np.ndarray | float = 0.0
        self.pace: np.ndarray | float = FIRST_GAIN

    def definition(self, most_kw: float) -> list[str]:
        """The commands that move the line to a new bus, behind a transformer in each conductor."""
        site, kv = self.site, self.site.volts / 1e3
        bus, commands = site.line.buses[site.terminal], []
        kva = 10 * abs(most_kw)  # The drop is below 1e-7 pu; any stiffer, and round-off shows.
        nodes = self.near if site.neutral in self.near else np.append(self.near, site.neutral)
        for k in np.flatnonzero(nodes != GROUND):
            acts = k < len(self.acts) and self.acts[k]
            pair = [nodes[k], site.neutral] if acts and site.neutral != GROUND else [nodes[k]]
            ends = [_terminal(self.circuit, each, pair) for each in (bus, self.name)]
            commands.append(
                f"New Transformer.{self.name}_{k + 1} phases=1 buses=[{' '.join(ends)}] "
                f"kvs=[{kv!r} {kv!r}] kvas=[{kva!r} {kva!r}] xhl=1e-4 %loadloss=0 ppm=0 "
                "wdg=2 mintap=0.5 maxtap=1.5"
            )
            if acts:
                commands.append(
                    f"New Generator.{self.name}_{k + 1} phases=1 bus1={ends[0]} kv={kv!r} kw=0 "
                    "kvar=0 model=1 status=fixed vminpu=0.1 vmaxpu=2"
                )
        moved = _terminal(self.circuit, self.name, self.near)
        return [*commands, f"Edit {site.line.name} bus{site.terminal + 1}={moved}"]

    def base_voltage(self) -> str:
        return f"SetkVBase bus={self.name} kvln={self.site.volts / 1e3!r}"

    def commands(self) -> list[str]:
        commands = []
        for k in np.flatnonzero(self.acts):
            name, kvar = f"{self.name}_{k + 1}", float(self.var[k]) / 1e3
            commands.append(f"Edit Transformer.{name} wdg=2 tap={float(self.ratio[k])!r}")
            commands.append(f"Edit Generator.{name} kw=0 kvar={kvar!r}")
        return commands

    def apply(self, dss: Engine, ratio: np.ndarray, var: np.ndarray) -> None:
        """Move towards these settings, without making OpenDSS build its matrix anew."""
        gap = ratio - self.ratio
        self.pace, change = relaxed_step(np, self.pace, self.gap, gap)
        self.ratio, self.var, self.gap = self.ratio + change, var, gap
        for k in np.flatnonzero(self.acts):
            dss.Transformers.Name(f"{self.name}_{k + 1}")
            dss.Transformers.Wdg(2)
            dss.Transformers.Tap(self.ratio[k])
            dss.Generators.Name(f"{self.name}_{k + 1}")
            dss.Generators.kvar(var[k] / 1e3)

    def wanted(self, dss: Engine, settings: UpqcSettings) -> tuple[np.ndarray, np.ndarray]:
        """The ratios and vars that the control law asks for, on OpenDSS's latest solution."""
        dss.Circuit.SetActiveElement(self.site.line.name)
        ports = self.site.ports[: len(self.near)]
        current = as_complex(dss.CktElement.Currents())[ports]
        voltage = (as_complex(dss.CktElement.Voltages())[ports] - self._neutral(dss)) / self.ratio
        size, amps = np.maximum(np.abs(voltage), 1e-9), np.maximum(np.abs(current), 1e-12)
        most = np.minimum(MOST_BOOST * self.site.volts, self.rating / amps)
        boost = np.clip(settings.reference * self.site.volts - size, -most, most) / size
        boost *= self.acts & (settings.mode != 2)
        through = voltage * current.conj()
        series = boost * through
        spare = np.sqrt(np.maximum(self.rating**2 - series.real**2, 0))
        shunt = np.clip(through.imag, -spare, spare) * (self.acts & (settings.mode != 1))
        return 1 + boost, series.imag + shunt

    def _neutral(self, dss: Engine) -> complex:
        if self.site.neutral == GROUND:
            return 0j
        dss.Circuit.SetActiveBus(self.name)
        at = list(dss.Bus.Nodes()).index(self.circuit.numbers[self.site.neutral])
        return as_complex(dss.Bus.Voltages())[at]

    def is_near(self, ratio: np.ndarray, var: np.ndarray, tolerance: float) -> bool:
        """Whether the settings have settled. Vars count in pu of a hundred times the rating."""
        gaps = np.append(ratio - self.ratio, (var - self.var) / (100 * self.rating))
        return bool(np.abs(gaps).max() <= tolerance)


def _installed(sizes: np.ndarray, sites: np.ndarray) -> list[tuple[int, float, int]]:
    return [(k, float(size), sites[k]) for k, size in enumerate(sizes) if size > 0]


def _capacitor(circuit: Circuit, name: str, kvar: float, site: ShuntSite) -> str:
    ends = f"bus1={_terminal(circuit, site.bus, site.nodes)}"
    if site.neutral != GROUND:
        ends += f" bus2={_terminal(circuit, site.bus, [site.neutral] * len(site.nodes))}"
    return f"New Capacitor.{name} {_connection(site)} {ends} kvar={kvar!r}"


def _connection(site: ShuntSite) -> str:
    phases = len(site.pairs)
    kv = site.volts / 1e3 * (1 if site.delta or phases == 1 else math.sqrt(3))
    return f"phases={phases} conn={'delta' if site.delta else 'wye'} kv={kv!r}"


def _terminal(circuit: Circuit, bus: str, nodes: Iterable[int]) -> str:
    return ".".join([bus, *("0" if n == GROUND else str(circuit.numbers[n]) for n in nodes)])


def _curve(name: str, points: Sequence[tuple[float, float]]) -> str:
    x, y = (" ".join(repr(float(v)) for v in values) for values in zip(*points, strict=True))
    return f"New XYCurve.{name} npts={len(points)} xarray=[{x}] yarray=[{y}]"
