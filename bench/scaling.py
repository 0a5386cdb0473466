"""Two cores against two processes, and a million candidates.

Usage: python -m bench.scaling. It needs two cores.
"""

import json
import os
import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable

from bench.common import machine, race, table

STUDIES = ("ieee30_19", "ieee118_77")
SHARDED_POPULATION = 16_384
WINDOW = 1.5  # seconds for which a throughput is counted


def main() -> None:
    cores = sorted(os.sched_getaffinity(0))[:2]
    if len(cores) < 2:
        raise SystemExit("this comparison needs two cores")
    print(f"Candidates per second at a population of {SHARDED_POPULATION:,}.\n")
    header = ["Study", "One core", "Two processes", "One process on two cores", "Share"]
    print(table(header, [_sharding(name, cores) for name in STUDIES]))

    with _child("million", cores) as child:
        small, huge, extra = json.loads(child.stdout.read())
    print("\n`ieee118_77` on two cores.\n")
    header = ["µs each of 10,000", "µs each of 1,000,000", "Ratio", "MB beyond inputs and outputs"]
    print(
        table(header, [[f"{small:.1f}", f"{huge:.1f}", f"**{huge / small:.2f}**", f"{extra:.0f}"]])
    )
    print("\n" + machine())


def _sharding(name: str, cores: list[int]) -> list[str]:
    with (
        _child("throughput", cores[:1], name) as first,
        _child("throughput", cores[1:], name) as second,
        _child("throughput", cores, name) as both,
    ):
        for child in (first, second, both):
            child.stdout.readline()  # compiled
        rounds = [[_rate(first), _rate(first, second), _rate(both)] for _ in range(5)]
    one, apart, sharded = map(statistics.median, zip(*rounds, strict=True))
    rates = [f"{rate:,.0f}" for rate in (one, apart, sharded)]
    return [f"`{name}`", *rates, f"**{sharded / apart:.0%}**"]


def _rate(*children: subprocess.Popen) -> float:
    for child in children:
        print(file=child.stdin, flush=True)
    return sum(float(child.stdout.readline()) for child in children)


def _plain_environment() -> dict[str, str]:
    return {name: value for name, value in os.environ.items() if not name.startswith("JAX")}


def _child(job: str, cores: list[int], *arguments: str) -> subprocess.Popen:
    return subprocess.Popen(
        [sys.executable, "-m", "bench.scaling", job, *arguments],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        env=_plain_environment(),
        preexec_fn=lambda: os.sched_setaffinity(0, cores),
    )


def _evaluator(name: str, population: int) -> Callable[[], object]:
    import jax
    import numpy as np

    import jaxorpd

    study = jaxorpd.load(name)
    x = np.random.default_rng(0).uniform(study.lower, study.upper, (population, len(study.names)))
    return lambda: jax.block_until_ready(study.evaluate(x, ("loss", "vd")))


def _throughput(name: str) -> None:
    """Answer each line of input with the candidates per second over one window."""
    evaluate = _evaluator(name, SHARDED_POPULATION)
    evaluate()
    print(flush=True)
    for _ in sys.stdin:
        began, calls = time.perf_counter(), 0
        while (elapsed := time.perf_counter() - began) < WINDOW:
            evaluate()
            calls += 1
        print(calls * SHARDED_POPULATION / elapsed, flush=True)


def _million() -> None:
    """The memory is the whole process's peak, so it holds Python, JAX and the compiler too."""
    import jax

    small, huge = _evaluator("ieee118_77", 10_000), _evaluator("ieee118_77", 1_000_000)
    held = 77 * 8 * 1_000_000 + sum(array.nbytes for array in jax.tree.leaves(huge()))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    seconds = race({"small": lambda: [small() for _ in range(20)], "huge": huge}, repeats=3)
    print(json.dumps([5 * seconds["small"], seconds["huge"], (peak - held) / 1e6]))


if __name__ == "__main__":
    job, *arguments = sys.argv[1:] or ["main"]
    {"main": main, "throughput": _throughput, "million": _million}[job](*arguments)
