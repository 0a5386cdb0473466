"""What the optimisers cost beside the power flow, on one core.

Usage: python -m bench.optimizers [pymoo] [shares] [populations]
"""

import multiprocessing
import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import cache

import jaxorpd
from bench.common import candidates, machine, race, table, use_cores
from bench.quality import PARETO, SWARMS

STUDY = "ieee30_19"
ONE, TWO = ("loss",), ("loss", "vd")
POPULATION, ITERATIONS = 100, 200
BUILT_IN = [(name, ONE) for name in SWARMS] + [(name, TWO) for name in PARETO]
LARGE = [
    *((name, ONE, size) for name in ("pso", "apopso") for size in (10_000, 100_000)),
    *((name, TWO, 20_000) for name in ("nsga2", "mopso")),
]
LARGE_ITERATIONS = 10

_load = cache(lambda name: jaxorpd.load(name))


def main(parts: tuple[str, ...] = ()) -> None:
    use_cores(1)
    known = {"pymoo": _against_pymoo, "shares": _shares, "populations": _populations}
    if not set(parts) <= set(known):
        raise SystemExit(__doc__)
    for part in parts or known:
        print(known[part]() + "\n", flush=True)
    print(machine("pymoo"))


def _against_pymoo() -> str:
    from bench import pymoo_peer

    budget = _load(STUDY), TWO, POPULATION, ITERATIONS
    seconds = race(
        {
            "`nsga2`": lambda: jaxorpd.solve(budget[0], "nsga2", *budget[1:]),
            "pymoo's NSGA-II": lambda: pymoo_peer.nsga2(*budget, seed=0),
        },
        repeats=3,
    )
    slower = seconds["pymoo's NSGA-II"]
    rows = [[name, f"{time:.2f}", f"{slower / time:.1f}"] for name, time in seconds.items()]
    return (
        f"A whole run on `{STUDY}`, loss and VD, {POPULATION} x {ITERATIONS}, once compiled. "
        "Both use our evaluator, and ours includes checking its front again.\n\n"
        + table(["Optimiser", "Seconds", "Times pymoo's speed"], rows)
    )


def _shares() -> str:
    header = ["Algorithm", "Objectives", "Microseconds per generation", "Outside evaluation"]
    return f"`{STUDY}`, {POPULATION} x {ITERATIONS}.\n\n" + table(
        header, (_share(*each) for each in BUILT_IN)
    )


def _share(algorithm: str, objectives: tuple[str, ...]) -> list[object]:
    """Time a run beside evaluating its own candidates, whose spread decides Newton's work."""
    from jaxorpd.runs.options import RunOptions
    from jaxorpd.runs.solve import prepare

    study, asked = _load(STUDY), (algorithm, objectives, POPULATION, ITERATIONS)
    prepared, generations = prepare(study, RunOptions(*asked)), candidates(study, *asked)
    evaluate = study.evaluator(objectives)
    runners = {
        "run": lambda: prepared.search_together([0]),
        "alone": lambda: list(map(evaluate, generations)),
    }
    seconds = race(runners, 5)
    return [
        f"`{algorithm}`",
        ", ".join(objectives),
        f"{1e6 * seconds['run'] / ITERATIONS:,.0f}",
        f"{1 - seconds['alone'] / seconds['run']:.0%}",
    ]


def _populations() -> str:
    header = ["Algorithm", "Objectives", "Population", "Seconds per generation"]
    header += ["Microseconds per candidate", "Peak memory (GB)"]
    # A process for each run, so that each has its own peak.
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as pool:
        rows = list(pool.map(_large_run, *zip(*LARGE, strict=True)))
    return f"`{STUDY}`, {LARGE_ITERATIONS} generations.\n\n" + table(header, rows)


def _large_run(algorithm: str, objectives: tuple[str, ...], population: int) -> list[object]:
    result = jaxorpd.solve(STUDY, algorithm, objectives, population, LARGE_ITERATIONS)
    seconds = result.seconds / LARGE_ITERATIONS
    peak_kib = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return [
        f"`{algorithm}`",
        ", ".join(objectives),
        f"{population:,}",
        f"{seconds:.3f}",
        f"{1e6 * seconds / population:.1f}",
        f"{peak_kib * 1024 / 1e9:.2f}",
    ]


if __name__ == "__main__":
    main(tuple(sys.argv[1:]))
