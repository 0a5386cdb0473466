"""`jaxorpd bench`."""

import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxorpd.cli.options import Device, Json
from jaxorpd.cli.terminal import progress_bar, say, say_json, say_table, say_wrapped
from jaxorpd.support.errors import InputError

if TYPE_CHECKING:
    from jaxorpd.benchmark.file import Benchmark


def bench(
    studies: Annotated[
        list[str] | None,
        typer.Argument(metavar="[STUDY]...", help="By default the IEEE 30, 57 and 118 studies."),
    ] = None,
    device: Device = None,
    population: Annotated[
        list[int] | None,
        typer.Option(metavar="N", help="Repeat it for several. By default 1 to 1,000,000."),
    ] = None,
    repeats: Annotated[int, typer.Option(metavar="N", help="Timed calls of each size.")] = 3,
    longest: Annotated[
        float, typer.Option(metavar="SECONDS", help="Skip sizes whose repeat would take longer.")
    ] = 30,
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE.json", help="By default bench-DATE-TIME.json, unless --json."),
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace an earlier file.")] = False,
    as_json: Json = False,
) -> None:
    """Measure candidates per second and peak memory on each device."""
    from jaxorpd.benchmark.measure import benchmark
    from jaxorpd.support.files import json_text, write_atomically

    if out is None and not as_json:
        out = Path(time.strftime("bench-%Y%m%d-%H%M%S.json"))
    if out and (out.is_dir() or not out.parent.is_dir()):
        raise InputError(f"--out needs the name of a file in a folder that exists, not {out}")
    if out and out.exists() and not force:
        raise InputError(f"{out} exists; pass --force to replace it")
    with progress_bar("bench") as progress:
        measured = benchmark(studies or (), device, population or (), repeats, longest, progress)
    if as_json:
        say_json(measured.to_dict())
    else:
        _show(measured)
    if out:
        write_atomically(out, json_text(measured.to_dict()))
        say(f"Saved {out}. Draw it with: jaxorpd report {out}", stderr=as_json)


def _show(measured: "Benchmark") -> None:
    rows_by_device: dict[str, list[list[str]]] = {}
    for m in measured.measurements:
        speed = [f"{m.candidates_per_second:,.0f}", f"{m.spread:.0%}"]
        overhead = [f"{m.compile_seconds:.1f}", f"{m.peak_memory_bytes / 1e6:,.0f}"]
        row = [m.study, m.task, f"{m.population:,}", *speed, *overhead]
        device = f"{m.device.kind}: {m.device.count} x {m.device.name}"
        rows_by_device.setdefault(device, []).append(row)
    for device, rows in rows_by_device.items():
        say(device, style="bold")
        header = ["study", "task", "population", "candidates/s", "spread", "compile s", "peak MB"]
        say_table(header, rows, left=2)
    for cell in measured.skipped:
        say_wrapped(f"Skipped {cell.study}, {cell.task}, {cell.population:,}: {cell.reason}")
    versions = ", ".join(f"{name} {measured.versions[name]}" for name in ("jaxorpd", "jax"))
    say(f"A run is {measured.iterations} iterations of {measured.algorithm}. {versions}.")
