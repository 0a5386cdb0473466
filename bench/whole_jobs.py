"""The time from a command to its answer, with start-up and compiling, on one core.

Usage: python -m bench.whole_jobs [sweep] [solve] [second] [single]
"""

import itertools
import json
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import jaxorpd
from bench.common import candidates, machine, race, table, use_cores

STUDIES = ["ieee30_19", "ieee57_25", "ieee118_77"]
ALGORITHMS = ["pso", "apo", "apopso", "de", "cma-es"]
SEEDS, POPULATION, ITERATIONS = 30, 50, 100
STUDY = "ieee57_25"
BARE_JAX = "import jax; jax.numpy.zeros(1)"


def main(parts: list[str]) -> None:
    use_cores(1)
    known = {"sweep": _sweep, "solve": _solve, "second": _second, "single": _single}
    if not set(parts) <= set(known):
        raise SystemExit(__doc__)
    for part in parts or known:
        with tempfile.TemporaryDirectory() as folder:
            print(known[part](Path(folder)) + "\n", flush=True)
    print(machine("p3s-cpp", "pandapower"))


def _python(cache: Path, *arguments: object) -> float:
    """The seconds that a new process takes."""
    dropped = "JAX_COMPILATION_CACHE_DIR", "PYTHONDONTWRITEBYTECODE"  # pip writes byte code too
    environment = {k: v for k, v in os.environ.items() if k not in dropped}
    began = time.perf_counter()
    subprocess.run(
        [sys.executable, *map(str, arguments)],
        env=environment | {"XDG_CACHE_HOME": str(cache)},
        capture_output=True,
        check=True,
    )
    return time.perf_counter() - began


def _sweep(folder: Path) -> str:
    """The peer solves one seed's candidates of every pairing, before and after each command."""
    from bench import peers

    keys = {"studies": STUDIES, "algorithms": ALGORITHMS, "seeds": SEEDS}
    keys |= {"population": POPULATION, "iterations": ITERATIONS}
    file = folder / "sweep.toml"
    file.write_text("".join(f"{key} = {json.dumps(value)}\n" for key, value in keys.items()))
    runners = {}
    for study, algorithm in itertools.product(map(jaxorpd.load, STUDIES), ALGORITHMS):
        x = np.concatenate(candidates(study, algorithm, "loss", POPULATION, ITERATIONS))
        runners[f"{study.name} {algorithm}"] = peers.p3s(peers.Variants.of(study, x))
    theirs, ours = [SEEDS * sum(race(runners, 1).values())], {}
    for cache in ("empty", "warm"):
        command = "-m", "jaxorpd", "sweep", file, "--out", folder / cache, "--no-report"
        ours[cache] = _python(folder / "cache", *command)
        theirs.append(SEEDS * sum(race(runners, 1).values()))
    peer = float(np.median(theirs))
    rows = [[cache, f"{s:.1f}", f"{peer:.0f}", f"**{peer / s:.1f}**"] for cache, s in ours.items()]
    return table(["Cache", "The whole command (s)", "p3s-cpp's flows (s)", "Times its speed"], rows)


def _solve(folder: Path) -> str:
    commands = {f'`python -c "{BARE_JAX}"`': ("-c", BARE_JAX)}
    for flags in ((), ("--algorithm", "apopso")):
        words = "jaxorpd", "solve", STUDY, *flags
        commands[f"`{' '.join(words)}`"] = ("-m", *words)
    runners: dict[str, Callable[[], float]] = {
        name: partial(_python, folder / str(number), *arguments)
        for number, (name, arguments) in enumerate(commands.items())
    }
    cold, warm = {name: run() for name, run in runners.items()}, race(runners)
    bare = next(iter(warm.values()))
    rows = [[n, f"{cold[n]:.1f}", f"{s:.2f}", f"**{s / bare:.1f}**"] for n, s in warm.items()]
    return table(["Command", "Empty cache (s)", "Warm cache (s)", "Times the first row"], rows)


def _second(_folder: Path) -> str:
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        repeats = [pool.submit(_searches_in_one_process).result() for _ in range(3)]
    seconds = {name: np.median([each[name] for each in repeats]) for name in repeats[0]}
    first = next(iter(seconds.values()))
    rows = [[name, f"{s:.2f}", f"**{s / first:.2f}**"] for name, s in seconds.items()]
    return table(["Search", "Seconds", "Share of the first"], rows)


def _searches_in_one_process() -> dict[str, float]:
    import jax

    jax.config.update("jax_enable_compilation_cache", False)
    other = {"load_scale": 1.02, "limits.vm_max": 1.07}
    searches: dict[str, tuple[str, int, dict[str, Any]]] = {
        f"`pso`, {POPULATION} x {ITERATIONS}": ("pso", POPULATION, {}),
        "another algorithm, `apopso`": ("apopso", POPULATION, {}),
        "another population, 80": ("pso", 80, {}),
        "other loads and limits": ("pso", POPULATION, other),
    }
    jaxorpd.load(STUDY), jaxorpd.solve
    seconds = {}
    for name, (algorithm, population, settings) in searches.items():
        began = time.perf_counter()
        jaxorpd.solve(jaxorpd.load(STUDY, **settings), algorithm, "loss", population, ITERATIONS)
        seconds[name] = time.perf_counter() - began
    return seconds


def _single(_folder: Path) -> str:
    """A plain function that asks for one position at a time, with all of our book-keeping."""
    from bench import peers

    def one_by_one(cost: Any, controls: int, _pop: int, _iterations: int, rng: Any) -> None:
        while True:
            cost(rng.random(controls))

    rows = []
    for study in map(jaxorpd.load, STUDIES):
        unit = np.random.default_rng(0).random((POPULATION * ITERATIONS, len(study.controls)))
        few = study.from_unit(unit[:20])
        search = partial(jaxorpd.solve, study, one_by_one, "loss", POPULATION, ITERATIONS)
        runners = {
            "ours": search,
            "theirs": peers.pandapower(peers.Variants.of(study, few)),
        }
        ours, theirs = np.array(list(race(runners, 3).values())) / [len(unit), len(few)] * 1e6
        rows.append(
            [f"`{study.name}`", f"{ours:.0f}", f"{theirs:,.0f}", f"**{theirs / ours:.0f}**"]
        )
    return table(["Study", "`cost` of one position (µs)", "pandapower (µs)", "Ratio"], rows)


if __name__ == "__main__":
    main(sys.argv[1:])
