"""How good the algorithms' results are. No figure here depends on the machine's speed.

Usage: python -m bench.quality [swarms] [fronts]
"""

import argparse
from functools import cache
from typing import Any

import numpy as np

import jaxorpd
from bench.common import machine, reference_fronts, table

SEEDS, PYMOO_SEEDS = range(5), range(3)
SWARMS = ("pso", "apo", "apopso")
HYBRIDS = ("nsga2-mopso", "spea2-mopso", "moead-mopso")
PARETO = ("apopso", "popso", "nsga2", "spea2", "moead", "mopso", *HYBRIDS)
LOSS_STUDIES = [("ieee30_19", False), ("ieee118_77", False), ("ieee118_77", True)]  # PV-to-PQ?
FRONT_POPULATION = 100
FRONT_STUDIES = [  # with the objectives, the generations, and the algorithms beside pymoo's
    ("ieee30_19", ("loss", "vd"), 200, PARETO),
    ("ieee30_19", ("loss", "vd", "lindex"), 200, ("nsga2",)),
    ("ieee57_25", ("loss", "vd"), 200, ("nsga2",)),
    ("ieee118_77", ("loss", "vd"), 500, ("nsga2",)),
]
PYMOO = "pymoo's NSGA-II"


def main(parts: tuple[str, ...] = ()) -> None:
    if not parts or "swarms" in parts:
        header = ["Study", "Algorithm", "Feasible runs", "First feasible iteration"]
        header += ["Median loss (MW)", "Worst", "Best known"]
        rows = (_swarm(name, *study) for study in LOSS_STUDIES for name in SWARMS)
        print(f"Loss at 200 x 100, {len(SEEDS)} seeds. Figures are of the feasible runs.\n")
        print(table(header, rows) + "\n", flush=True)
    if not parts or "fronts" in parts:
        columns = [_shares(*study) for study in FRONT_STUDIES]
        header = [f"`{name}` {', '.join(names)} ({n})" for name, names, n, _ in FRONT_STUDIES]
        rows = ([name, *(column.get(name, "") for column in columns)] for name in columns[0])
        seeds = f"{len(SEEDS)} seeds, or {len(PYMOO_SEEDS)} for pymoo"
        print(f"Share of the reference's hypervolume: median (worst) of {seeds}.\n")
        print(table(["Algorithm", *header], rows) + "\n")
    print(machine("pymoo"))


@cache
def _load(name: str, q_limits: bool) -> Any:
    return jaxorpd.load(name, enforce_q_limits=True) if q_limits else jaxorpd.load(name)


def _swarm(algorithm: str, name: str, q_limits: bool) -> list[object]:
    study = _load(name, q_limits)
    runs = [jaxorpd.solve(study, algorithm, "loss", 200, 100, seed) for seed in SEEDS]
    feasible = [run for run in runs if run.best.feasible]
    figures = ["never", "", ""]
    if feasible:
        first = [1 + np.argmax(run.history["feasible_share"] > 0) for run in feasible]
        losses = [run.best.objectives["loss"] for run in feasible]
        figures = [f"{np.median(first):.0f}", f"{np.median(losses):.4f}", f"{max(losses):.4f}"]
    label = f"`{name}`, Q limits enforced" if q_limits else f"`{name}`"
    return [label, f"`{algorithm}`", len(feasible), *figures, f"{study.best_known['loss']:g}"]


def _shares(
    name: str,
    objectives: tuple[str, ...],
    iterations: int,
    algorithms: tuple[str, ...],
) -> dict[str, str]:
    from bench import pymoo_peer
    from jaxorpd.analysis.metrics import front_metrics
    from jaxorpd.runs.reporting import objective_table

    study = _load(name, False)

    def ours(algorithm: str, seed: int) -> np.ndarray:
        result = jaxorpd.solve(study, algorithm, objectives, FRONT_POPULATION, iterations, seed)
        return objective_table(result.front, objectives)

    budget = study, objectives, FRONT_POPULATION, iterations
    fronts = {PYMOO: [pymoo_peer.nsga2(*budget, seed) for seed in PYMOO_SEEDS]}
    fronts |= {f"`{each}`": [ours(each, seed) for seed in SEEDS] for each in algorithms}
    reference = reference_fronts()[name]["_".join(objectives)]
    shares = {
        label: [front_metrics(front, reference)["hypervolume"] for front in runs]
        for label, runs in fronts.items()
    }
    return {label: f"{np.median(each):.2f} ({min(each):.2f})" for label, each in shares.items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("parts", nargs="*")
    arguments = parser.parse_args()
    if not set(arguments.parts) <= {"swarms", "fronts"}:
        parser.error("the parts are swarms and fronts")
    main(tuple(arguments.parts))
