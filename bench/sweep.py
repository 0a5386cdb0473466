"""What a sweep adds to its evaluations, in time and memory, and whether vmap over seeds helps."""

import dataclasses
import tempfile
import time
from typing import Any

import numpy as np
import psutil

from bench.common import machine, race, table, use_cores

STUDY, ALGORITHM, POPULATION, ITERATIONS = "ieee118_77", "apopso", 200, 100
SEEDS, REPLAYED, BATCH = 100, 4, 8


def main() -> None:
    use_cores(1)
    print(f"## A sweep of {SEEDS} seeds of {ALGORITHM} ({POPULATION} x {ITERATIONS}) on {STUDY}\n")
    print(sweep_against_evaluations())
    print(f"\n## {BATCH} seeds in turn, and under vmap\n")
    header = ["study", "population", "in turn (s)", "vmap (s)", "vmap / in turn", "same bits"]
    sizes = [("ieee30_19", 20), ("ieee30_19", POPULATION), (STUDY, POPULATION)]
    print(table(header, [vmap_over_seeds(*size) for size in sizes]))
    print(f"\n{machine()}")


def sweep_against_evaluations() -> str:
    """After each run, real runs' candidates are evaluated alone, so noise hits both alike.

    The sweep's time is all that passes between its runs' ends: search, the check of the reported
    point, and storing it. The first run compiles, and is left out.
    """
    import jax

    import jaxorpd

    study = jaxorpd.load(STUDY)
    replays = [jax.device_put(candidates(seed)) for seed in range(REPLAYED)]
    evaluate = jax.jit(lambda xs: jax.lax.map(lambda x: study.evaluate(x, "loss"), xs))
    jax.block_until_ready(evaluate(replays[0]))
    marks, resident = [], {}

    def between_runs(done: int, _total: int) -> None:
        stopped = time.perf_counter()
        jax.block_until_ready(evaluate(replays[done % REPLAYED]))
        resident[done] = psutil.Process().memory_info().rss / 1e6
        marks.append((stopped, time.perf_counter()))

    keys = {"studies": [STUDY], "algorithms": [ALGORITHM], "objectives": [["loss"]]}
    keys |= {"population": POPULATION, "iterations": ITERATIONS, "seeds": SEEDS + 1}
    with tempfile.TemporaryDirectory() as folder:
        jaxorpd.sweep(keys, folder, report=False, progress=between_runs)
    stopped, resumed = np.transpose(marks[1:])
    sweep, alone = (stopped[1:] - resumed[:-1]).sum(), (resumed - stopped)[1:].sum()
    shown = [10, SEEDS // 2, SEEDS]
    header = ["sweep (s)", "evaluations alone (s)", "ratio"]
    header += [f"memory after {runs} runs (MB)" for runs in shown]
    row = [f"{sweep:.1f}", f"{alone:.1f}", f"{sweep / alone:.2f}"]
    return table(header, [row + [f"{resident[runs]:.0f}" for runs in shown]])


def generations(study: str, population: int, length: int) -> Any:
    from jaxorpd.runs.options import RunOptions
    from jaxorpd.runs.solve import prepare

    whole = prepare(study, RunOptions(ALGORITHM, "loss", population, ITERATIONS)).generations
    return dataclasses.replace(whole, length=length)


def candidates(seed: int) -> np.ndarray:
    """All that one run evaluates, as [iteration, population, control]."""
    import jax

    run = generations(STUDY, POPULATION, 1)
    advance, carry, rows = jax.jit(type(run).advance, static_argnums=0), run.start(seed), []
    for _ in range(ITERATIONS):
        carry, _, found = advance(run, carry)
        rows.append(found.last)
    return np.stack(rows)


def vmap_over_seeds(study: str, population: int) -> list[object]:
    import jax

    run = generations(study, population, ITERATIONS)

    def best(seed: jax.Array) -> jax.Array:
        return run.advance(run.start(seed))[2].best.x

    one, many, seeds = jax.jit(best), jax.jit(jax.vmap(best)), np.arange(BATCH)
    runners = {
        "in turn": lambda: np.stack([one(seed) for seed in seeds]),
        "vmap": lambda: np.asarray(many(seeds)),
    }
    in_turn, batched = race(runners, repeats=2).values()
    same = np.array_equal(*(runner() for runner in runners.values()))
    times = [f"{each:.2f}" for each in (in_turn, batched, batched / in_turn)]
    return [study, population, *times, "yes" if same else "no"]


if __name__ == "__main__":
    main()
