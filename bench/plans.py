"""`auto` on the siting and switching problems, with each written file confirmed by PYPOWER,
or by OpenDSS for a feeder.

Usage: python -m bench.plans [STUDY ...]
"""

import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from bench.common import machine, planning_study, table, use_cores
from bench.matpower_cases import reference_loss

LEAST_KW = {
    "radial33_switches": 139.551,
    "radial33_dg": 71.457,
    "radial33_capacitors": 132.173,
    "radial69_dg": 69.426,
    "case118zh": 869.730,
    "ieee123": 60.421,
}
SEEDS = 5


def main(names: list[str]) -> None:
    use_cores(1)
    header = ["Study", "Least known (kW)", "Worst seed, confirmed (kW)", "Slowest seed (s)"]
    print(table(header, map(_row, names)))
    print("\n" + machine("pypower", "opendssdirect.py"))


def _row(name: str) -> list[str]:
    import jaxorpd

    study = planning_study(name)
    losses, seconds = [], []
    for seed in range(SEEDS):
        began = time.perf_counter()
        best = jaxorpd.solve(study, objectives="loss", seed=seed).best
        seconds.append(time.perf_counter() - began)
        files = study.export(study.vector(best.controls))
        loss = _in_opendss(files, study, best) if "best.dss" in files else _in_pypower(files)
        losses.append(loss if best.feasible else float("inf"))
    return [f"`{name}`", f"{LEAST_KW[name]:.3f}", f"{max(losses):.3f}", f"{max(seconds):.0f}"]


def _in_pypower(files: dict[str, str]) -> float:
    with tempfile.TemporaryDirectory() as folder:
        written = Path(folder, "best.m")
        written.write_text(files["best.m"])
        return 1e3 * reference_loss(written)


def _in_opendss(files: dict[str, str], study: Any, best: Any) -> float:
    """The file holds the nominal weather, so the mean over the samples is the back end's."""
    import opendssdirect

    import jaxorpd

    opendssdirect.Text.Commands(files["best.dss"])
    if abs(opendssdirect.Circuit.Losses()[0] / 1e3 - best.details["nominal_loss"]) > 1e-3:
        return float("inf")
    [again] = jaxorpd.load(study.name, backend="opendss").points(study.vector(best.controls))
    return again.objectives["loss"] if again.feasible else float("inf")


if __name__ == "__main__":
    main(sys.argv[1:] or list(LEAST_KW))
