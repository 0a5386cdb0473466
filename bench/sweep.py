"""What a sweep adds to its evaluations, in time and memory."""

import tempfile
import time

import numpy as np
import psutil

from bench.common import candidates, machine, table, use_cores

STUDY, ALGORITHM, POPULATION, ITERATIONS = "ieee118_77", "apopso", 200, 100
SEEDS, REPLAYED = 100, 4


def main() -> None:
    use_cores(1)
    print(f"## A sweep of {SEEDS} seeds of {ALGORITHM} ({POPULATION} x {ITERATIONS}) on {STUDY}\n")
    print(sweep_against_evaluations())
    print(f"\n{machine()}")


def sweep_against_evaluations() -> str:
    """After each run, real runs' candidates are evaluated alone, so noise hits both alike.

    The sweep's time is all that passes between its runs' ends: search, the check of the reported
    point, and storing it. The first batch of seeds compiles, and is left out.
    """
    import jaxorpd

    study = jaxorpd.load(STUDY)
    budget = ALGORITHM, "loss", POPULATION, ITERATIONS
    replays = [np.concatenate(candidates(study, *budget, seed=seed)) for seed in range(REPLAYED)]
    evaluate = study.evaluator(("loss",))
    batch = 16 * study.tile // POPULATION
    marks, resident = [], {}

    def between_runs(done: int, _total: int) -> None:
        stopped = time.perf_counter()
        evaluate(replays[done % REPLAYED])
        resident[done] = psutil.Process().memory_info().rss / 1e6
        marks.append((stopped, time.perf_counter()))

    keys = {"studies": [STUDY], "algorithms": [ALGORITHM], "objectives": [["loss"]]}
    keys |= {"population": POPULATION, "iterations": ITERATIONS, "seeds": SEEDS + batch}
    with tempfile.TemporaryDirectory() as folder:
        jaxorpd.sweep(keys, folder, report=False, progress=between_runs)
    stopped, resumed = np.transpose(marks[batch:])
    sweep, alone = (stopped[1:] - resumed[:-1]).sum(), (resumed - stopped)[1:].sum()
    shown = [10, SEEDS // 2, SEEDS]
    header = ["sweep (s)", "evaluations alone (s)", "ratio"]
    header += [f"memory after {runs} runs (MB)" for runs in shown]
    row = [f"{sweep:.1f}", f"{alone:.1f}", f"{sweep / alone:.2f}"]
    return table(header, [row + [f"{resident[runs]:.0f}" for runs in shown]])


if __name__ == "__main__":
    main()
