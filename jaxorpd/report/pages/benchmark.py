"""Files from `jaxorpd bench`, drawn together so that devices can be compared."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxorpd.benchmark.file import Benchmark, Device, Measurement, read_benchmark
from jaxorpd.report.content import Axis, Cell, Chart, Panel, Report, Section, Series, Style, Table
from jaxorpd.report.figures.styles import line_style, point_style

_TASKS = {"evaluate": "Evaluation alone", "run": "Whole runs"}
_POPULATION, _BUSES = Axis("Population", log=True), Axis("Buses", log=True)
_SPEED = Axis("Candidates per second", log=True)
_MEMORY = Axis("Peak memory (MB)", log=True)
_CROSSOVER = Style(marker="circle", size=9, hollow=True)

Curves = Mapping[str, Sequence[tuple[float, float]]]  # by device, points in the order of x
Measured = Mapping[str, Sequence[Measurement]]  # by device


class Crossover(NamedTuple):
    x: float
    y: float
    below: str  # the device that is higher just below x
    above: str


def benchmark_report(paths: Sequence[Path]) -> Report:
    files = {path: read_benchmark(path) for path in paths}
    measured: dict[str, list[Measurement]] = defaultdict(list)
    for path, benchmark in files.items():
        for each in benchmark.measurements:
            measured[_name(each.device, path, files)].append(each)
    sections = [Section("Machines", [_machines_table(files), *_skipped_tables(files)])]
    for task, title in _TASKS.items():
        of_task = {name: [m for m in each if m.task == task] for name, each in measured.items()}
        if any(of_task.values()):
            sections.append(Section(title, list(_task_items(title, of_task)), prefix=task))
    warnings = []
    if len({(each.algorithm, each.iterations) for each in files.values()}) > 1:
        warnings.append("The files' whole runs differ in their algorithm or its iterations.")
    return Report("Speed and memory by device", sections, warnings)


def crossovers(curves: Curves) -> list[Crossover]:
    """Where two curves change places on logarithmic axes, within what both have measured."""
    found = []
    logs = {name: np.log(points).T for name, points in curves.items() if points}
    for (first, (xa, ya)), (second, (xb, yb)) in combinations(logs.items(), 2):
        x = np.union1d(xa, xb)
        x = x[(x >= max(xa[0], xb[0])) & (x <= min(xa[-1], xb[-1]))]
        lead = np.interp(x, xa, ya) - np.interp(x, xb, yb)
        decided = np.flatnonzero(lead)
        for k in decided[:-1][np.diff(np.sign(lead[decided])) != 0]:
            at = x[k] + (x[k + 1] - x[k]) * lead[k] / (lead[k] - lead[k + 1])
            order = (first, second) if lead[k] > 0 else (second, first)
            found.append(Crossover(float(np.exp(at)), float(np.exp(np.interp(at, xa, ya))), *order))
    return found


def _name(device: Device, path: Path, files: Mapping[Path, Benchmark]) -> str:
    """A device's name in a legend, with the file's name if several files have measured it."""
    name = f"{device.kind.upper()}: {device.count} × {device.name}"
    others = [p for p, each in files.items() if any(m.device == device for m in each.measurements)]
    if len(others) == 1:
        return name
    return f"{path.stem if len({p.stem for p in others}) == len(others) else path}, {name}"


def _task_items(title: str, measured: Measured) -> Iterator[Chart | Table | str]:
    every = [m for each in measured.values() for m in each]
    studies = list(dict.fromkeys(m.study for m in sorted(every, key=lambda m: m.buses)))

    def against_population(value: Callable[[Measurement], float]) -> dict[str, Curves]:
        return {
            study: {
                name: sorted((m.population, value(m)) for m in each if m.study == study)
                for name, each in measured.items()
            }
            for study in studies
        }

    speeds = against_population(lambda m: m.candidates_per_second)
    columns = 2 if len(studies) == 4 else min(len(studies), 3)
    panels = [_panel(_POPULATION, _SPEED, curves, study) for study, curves in speeds.items()]
    caption = f"{title}: throughput against population, the median of the repeats."
    yield Chart("throughput", caption, panels, columns)
    yield from _crossover_items(speeds, devices=sum(map(bool, measured.values())))

    memory = against_population(_megabytes)
    panels = [_panel(_POPULATION, _MEMORY, curves, study) for study, curves in memory.items()]
    caption = f"{title}: peak memory, of the process on a CPU and of the devices on a GPU."
    yield Chart("memory", caption, panels, columns)
    if len(studies) > 1:
        yield _size_chart(title, measured)
    yield _measurements_table(title, measured)


def _size_chart(title: str, measured: Measured) -> Chart:
    fastest: dict[str, dict[int, float]] = {name: {} for name in measured}
    for name, each in measured.items():
        for m in sorted(each, key=lambda m: m.candidates_per_second):
            fastest[name][m.buses] = m.candidates_per_second
    # The largest population that was measured on the most networks and devices.
    populations = [m.population for each in measured.values() for m in each]
    common = max(populations, key=lambda population: (populations.count(population), population))
    memory = {
        name: sorted((m.buses, _megabytes(m)) for m in each if m.population == common)
        for name, each in measured.items()
    }
    speeds = {name: sorted(by_size.items()) for name, by_size in fastest.items()}
    panels = [
        _panel(_BUSES, _SPEED, speeds, "At the fastest population"),
        _panel(_BUSES, _MEMORY, memory, f"At a population of {common:,}"),
    ]
    return Chart("network-size", f"{title}: throughput and memory by network size.", panels, 2)


def _panel(x: Axis, y: Axis, curves: Curves, title: str) -> Panel:
    layers: list[Series] = []
    for style_index, (name, points) in enumerate(curves.items()):
        if points:
            style = replace(line_style(style_index), marker=point_style(style_index).marker)
            layers.append(Series([x for x, _ in points], [y for _, y in points], style, name))
    if y is _SPEED and (found := crossovers(curves)):
        hover = [f"{each.above} is faster above {each.x:,.0f}" for each in found]
        where = [each.x for each in found], [each.y for each in found]
        layers.append(Series(*where, _CROSSOVER, "Crossover", hover=hover))
    return Panel(x, y, layers, title=title)


def _crossover_items(speeds: Mapping[str, Curves], devices: int) -> Iterator[Table | str]:
    rows: list[list[Cell]] = [
        [study, round(each.x), each.below, each.above]
        for study, curves in speeds.items()
        for each in crossovers(curves)
    ]
    if rows:
        caption = "Crossovers between devices, interpolated on logarithmic axes."
        header = ["Study", "Population", "Faster below", "Faster above"]
        yield Table("crossovers", caption, header, rows)
    elif devices > 1:
        yield "There is no crossover between the devices within the populations measured."


def _megabytes(measurement: Measurement) -> float:
    """The peak memory, or NaN for a device that does not report it and so gives 0."""
    return measurement.peak_memory_bytes / 1e6 or np.nan


def _measurements_table(title: str, measured: Measured) -> Table:
    rows: list[list[Cell]] = [
        [
            *(name, m.study, m.buses, m.population, m.candidates_per_second),
            *(len(m.seconds), 100 * m.spread, m.compile_seconds, _megabytes(m)),
        ]
        for name, each in measured.items()
        for m in each
    ]
    formats = {"Spread (%)": ".0f", "Compiling (s)": ".1f", "Memory (MB)": ".0f"}
    header = ["Device", "Study", "Buses", "Population", "Candidates/s", "Repeats", *formats]
    caption = f"{title}. The spread is the slowest repeat less the fastest, over the median."
    return Table("measurements", caption, header, rows, formats | {"Candidates/s": ".0f"})


def _machines_table(files: Mapping[Path, Benchmark]) -> Table:
    rows: list[list[Cell]] = [
        [
            *(path.name, each.created[:10], each.hardware.get("processor")),
            *(each.hardware.get("cores"), each.hardware.get("system")),
            *(each.versions.get("jaxorpd"), each.versions.get("jax")),
            f"{each.algorithm}, {each.iterations} iterations",
        ]
        for path, each in files.items()
    ]
    header = ["File", "Date", "Processor", "Cores", "System", "jaxorpd", "JAX", "Whole runs"]
    return Table("machines", "Where each file was measured.", header, rows)


def _skipped_tables(files: Mapping[Path, Benchmark]) -> Iterator[Table]:
    rows: list[list[Cell]] = [
        [_name(s.device, path, files), s.study, s.task, s.population, s.reason]
        for path, each in files.items()
        for s in each.skipped
    ]
    if rows:
        header = ["Device", "Study", "Task", "Population", "Reason"]
        yield Table("skipped", "What was not measured.", header, rows)
