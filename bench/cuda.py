"""What a GPU would be asked to do: kernel launches, arithmetic and bytes, as counted by XLA.

Usage: python -m bench.cuda [--loops] [evaluation] [generations] [NAME:POPULATION ...]

NAME is a study or an algorithm. `--loops` lists every loop as "trips x launches per trip", with
"?" for the trips of an open-ended one. It needs the extra `cuda-compiler`, and no GPU. To count
another version, put its two packages first in PYTHONPATH and run `python -P -m bench.cuda`.
"""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import version
from typing import Any
from unittest import mock

import jax
import numpy as np

import jaxorpd
from bench.common import table
from bench.cuda_compiler import MEMORY, Compiled, compile_for_cuda
from jaxorpd.optimizers import fused, registry
from jaxorpd.runs.load import locate
from jaxorpd.runs.options import RunOptions
from jaxorpd.runs.solve import prepare
from jaxorpd_kernels import placement

OBJECTIVES = ("loss", "vd")
STUDY = "ieee30_19"
EVALUATIONS = [("ieee30_19", 200), ("ieee118_77", 200), ("ieee118_77", 16_384), ("ieee123", 200)]
ALGORITHMS = [name for name in registry.ALGORITHMS if name != registry.AUTO]
POPULATION = 1000
_ITERATIONS = 101  # a prime, so that a chunk of the compiled loop is one generation
_COLUMNS = ["Launches", "Open-ended loops", "Operations", "Bytes", "Bytes touched"]


@contextmanager
def planning_for_a_gpu() -> Iterator[None]:
    with mock.patch.object(placement, "accelerator_memory", lambda: MEMORY):
        yield


@planning_for_a_gpu()
def evaluation(name: str, population: int, gradient: bool = False, **settings: Any) -> Compiled:
    study = _own_copy(name, **settings)

    def evaluate(x: jax.Array) -> Any:
        return study.evaluate(x, OBJECTIVES)

    def total(x: jax.Array) -> jax.Array:
        return sum(values.sum() for values in evaluate(x).objectives.values())

    x = jax.ShapeDtypeStruct((population, len(study.names)), float)
    return compile_for_cuda(jax.grad(total) if gradient else evaluate, x)


@planning_for_a_gpu()
def generation(
    algorithm: str, population: int, evaluated: bool = False, objectives: int = 2, **settings: Any
) -> Compiled:
    """Ask, score, tell and a row of the history, as the loop on a GPU runs them."""
    count = objectives if registry.find(algorithm).kind == "multi" else 1
    problem = _own_copy(STUDY) if evaluated else _without_work(count)
    names = (OBJECTIVES if evaluated else tuple(problem.objectives))[:count]
    options = RunOptions(algorithm, names, population, _ITERATIONS, settings=settings)
    generations = fused.Generations(prepare(problem, options).search)
    carry = jax.eval_shape(jax.vmap(generations.start), np.zeros(1, int))
    return compile_for_cuda(jax.vmap(generations.advance), carry)


def main(arguments: list[str]) -> None:
    os.environ["JAX_PLATFORMS"] = "cpu"  # which the plugin reads, and then seeks no GPU
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", 1)
    parts = {
        "evaluation": EVALUATIONS,
        "generations": [(name, POPULATION) for name in ALGORITHMS],
    }
    asked = [each for each in arguments if each != "--loops"] or list(parts)
    if not all(each in parts or each.rpartition(":")[2].isdecimal() for each in asked):
        raise SystemExit(__doc__)
    print("Operations and bytes are per candidate. An open-ended loop counts once.\n")
    print(table(["Compiled for an A100", "Population", *_COLUMNS], []))
    for each in asked:
        for name, size in parts.get(each) or [each.rsplit(":", 1)]:
            for label, program in _programs(name, int(size)):
                print(_row(label, int(size), program, "--loops" in arguments), flush=True)
    print(f"\njax {version('jax')}.")


def _programs(name: str, population: int) -> Iterator[tuple[str, Compiled]]:
    if name not in ALGORITHMS:
        yield f"`{name}`", evaluation(name, population)
        return
    yield f"`{name}` without evaluation", generation(name, population)
    if name == "nsga2":
        yield f"`{name}` on `{STUDY}`", generation(name, population, evaluated=True)


def _row(label: str, population: int, program: Compiled, with_loops: bool) -> str:
    open_ended = sum(loop.trips is None for loop in program.all_loops)
    counts = population, program.launches, open_ended, *(n / population for n in program.work)
    row = f"| {label} | " + " | ".join(f"{count:,.0f}" for count in counts) + " |"
    return "\n    ".join([row, *map(str, program.loops if with_loops else ())])


def _own_copy(name: str, **settings: Any) -> Any:
    """A built-in study is shared, and may have been traced for a CPU."""
    return jaxorpd.load(locate(name), **settings)


def _without_work(objectives: int) -> Any:
    """The controls of `STUDY`, with costs that are only read off them."""
    study = jaxorpd.load(STUDY)
    costs = {f"f{k}": lambda x, k=k: x[:, k] for k in range(objectives)}
    return jaxorpd.FunctionProblem(study.controls, costs)


if __name__ == "__main__":
    main(sys.argv[1:])
