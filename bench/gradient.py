"""What the gradient of the loss costs, in evaluations of the loss. One core.

Usage: python -m bench.gradient [STUDY ...]
"""

import sys

from bench.common import machine, race, table, use_cores
from bench.evaluator import STUDIES, candidates

NETWORKS = (*STUDIES, "case300")


def main(names: tuple[str, ...] = NETWORKS) -> None:
    use_cores(1)
    print("Microseconds per candidate.\n")
    print(table(["Study", "Loss", "Loss and its gradient", "Ratio"], map(_compare, names)))
    print("\n" + machine())


def _compare(name: str) -> list[str]:
    import jax

    study, x = candidates(name)
    x = jax.device_put(x)

    def total(rows: jax.Array) -> jax.Array:
        return study.evaluate(rows, "loss").objectives["loss"].sum()

    functions = {"loss": jax.jit(total), "gradient": jax.jit(jax.value_and_grad(total))}
    seconds = race(
        {key: lambda f=f: jax.block_until_ready(f(x)) for key, f in functions.items()}, 15
    )
    each = [f"{1e6 * time / len(x):.1f}" for time in seconds.values()]
    return [f"`{name}`", *each, f"**{seconds['gradient'] / seconds['loss']:.2f}**"]


if __name__ == "__main__":
    main(tuple(sys.argv[1:]) or NETWORKS)
