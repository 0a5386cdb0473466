"""Siting and switching beside p3s-cpp, lightsim2grid and power-grid-model, on one core.

Usage: python -m bench.distribution [STUDY ...]
"""

import sys
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Float

from bench.common import machine, planning_study, race, table, use_cores

STUDIES = ("radial33_dg", "radial69_dg", "radial33_switches", "case118zh")
POPULATION = 1024
AGREEMENT = 1e-5  # pu; close to collapse, a mismatch of 1e-8 pu moves a voltage far more
PEERS = ("p3s-cpp", "lightsim2grid", "power-grid-model")


def main(names: tuple[str, ...]) -> None:
    use_cores(1)
    header = ["Study", "Candidates", "With a solution", "jaxorpd", *PEERS]
    header += ["Times the fastest", "Largest gap (pu)"]
    print("Candidates per second.\n")
    print(table(header, [row for name in names for row in _rows(name)]))
    print("\n" + machine(*PEERS))


def _rows(name: str) -> Iterator[list[object]]:
    import jax

    study = planning_study(name)
    random = np.asarray(study.sample(jax.random.key(0), POPULATION))
    for kind, x in (("a search's", _visited(study)), ("random", random)):
        yield [f"`{name}`", kind, *_compare(study, x)]


def _visited(study: Any) -> Float[np.ndarray, "pop control"]:
    """An even sample of all that one run of `auto` evaluates."""
    import jaxorpd

    evaluator, seen = study.evaluator, []

    def recording(*settings: Any, **named: Any) -> Any:
        def evaluate(x: np.ndarray) -> Any:
            seen.append(np.array(x))
            return evaluator(*settings, **named)(x)

        # The few points that check the polish are no part of the search.
        return evaluator(*settings, **named) if named.get("batch") == "few" else evaluate

    study.evaluator = recording
    jaxorpd.solve(study, seed=0)
    del study.evaluator
    x = np.concatenate(seen)
    return x[np.linspace(0, len(x) - 1, POPULATION, dtype=int)]


def _compare(study: Any, x: Float[np.ndarray, "pop control"]) -> list[str]:
    import jax

    from bench import peers

    variants, vm = peers.Variants.of(study, x), np.asarray(study.power_flow(x).vm)
    # Fewer iterations waste less on a state without a solution.
    methods = (
        {f"{most} iterations": peers.p3s(variants, most) for most in (8, 20)},
        peers.lightsim2grid_methods(variants),
        {
            method: peers.power_grid_model(variants, method, most)
            for method, most in (("newton_raphson", 10), ("iterative_current", 50))
        },
    )
    chosen = [peers.quickest(each, vm, AGREEMENT) for each in methods]
    runners = {peer: each[k] for peer, each, (k, _) in zip(PEERS, methods, chosen, strict=True)}
    ours = partial(study.evaluate, jax.device_put(x), "loss")
    seconds = race({"ours": lambda: jax.block_until_ready(ours())} | runners, repeats=5)
    return [
        f"{np.isfinite(vm[:, 0]).mean():.0%}",
        *(f"{len(x) / each:,.0f}" for each in seconds.values()),
        f"**{min(seconds[peer] for peer in PEERS) / seconds['ours']:.1f}**",
        f"{max(gap for _, gap in chosen):.0e}",
    ]


if __name__ == "__main__":
    main(tuple(sys.argv[1:]) or STUDIES)
