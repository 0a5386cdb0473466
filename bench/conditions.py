"""Hours and outages of IEEE 118 beside p3s-cpp and lightsim2grid, on one core, and how they scale.

Usage: python -m bench.conditions [speed] [growth]
"""

import json
import resource
import subprocess
import sys
import warnings
from typing import Any

import numpy as np
from jaxtyping import Float

from bench.common import machine, race, table, use_cores

STUDY = "ieee118_77"
OBJECTIVES = ("loss", "vd")
FLOWS = 4096  # about, in a race
AGREEMENT = 1e-7  # pu
PEERS = ("p3s-cpp", "lightsim2grid")
HOURS = (24, 240, 2400)
POPULATION, LARGE_POPULATION = 64, 512


def speed() -> None:
    header = ["Conditions", "Candidates", "jaxorpd", *PEERS, "lightsim2grid's method"]
    header += ["Times the faster", "Largest gap (pu)"]
    print(f"Power flows per second on `{STUDY}`.\n")
    print(table(header, [_compare(24), _compare(240), _compare(0)]))
    print("\n" + machine(*PEERS))


def growth() -> None:
    """Each row is a process of its own, so that the peak is its own."""
    header = ["Hours", f"Seconds for {POPULATION} candidates", "µs per flow"]
    header += [f"Peak memory for {LARGE_POPULATION} (MB)", "Compilations after 12 hours'"]
    command = [sys.executable, "-m", "bench.conditions", "child"]
    rows = (json.loads(subprocess.check_output([*command, str(hours)])) for hours in HOURS)
    print("\n" + table(header, rows))


def _scales(hours: int) -> Float[np.ndarray, " hour"]:
    """A daily swing from 0.7 to 1.1 of the load, with some noise."""
    noise = np.random.default_rng(0).normal(0, 0.01, hours)
    return 0.9 - 0.2 * np.cos(2 * np.pi * np.arange(hours) / 24) + noise


def _study(hours: int) -> Any:
    """Without hours, all single outages."""
    import jaxorpd

    if not hours:
        return jaxorpd.load(STUDY, outages="all")
    conditions = [
        {"name": f"h{k}", "load_scale": scale, "gen_scale": scale}
        for k, scale in enumerate(_scales(hours).tolist())
    ]
    return jaxorpd.load(STUDY, conditions=conditions)


def _sample(study: Any, count: int) -> Float[np.ndarray, "pop control"]:
    return np.random.default_rng(0).uniform(study.lower, study.upper, (count, len(study.names)))


def _compare(hours: int) -> list[object]:
    import jax

    import jaxorpd
    from bench import peers

    study = _study(hours)
    count = len(study.conditions)
    x = _sample(study, FLOWS // count)
    flow = jax.device_get(study.power_flow(x))
    vm = flow.vm.reshape(len(x) * count, -1)
    closed = (flow.pf[0] != 0) | (flow.qf[0] != 0)
    scales = _scales(hours) if hours else np.ones(count)
    variants = peers.Variants.of(jaxorpd.load(STUDY), x).in_conditions(scales, closed)
    methods = {"Newton": peers.p3s(variants)}, peers.lightsim2grid_methods(variants)
    chosen = [peers.quickest(each, vm, AGREEMENT) for each in methods]
    runners = {peer: each[k] for peer, each, (k, _) in zip(PEERS, methods, chosen, strict=True)}
    ours = {"ours": lambda: jax.block_until_ready(study.evaluate(x, OBJECTIVES))}
    seconds = race(ours | runners, repeats=5)
    return [
        f"{hours} hours" if hours else f"as given, and {count - 1} outages",
        len(x),
        *(f"{len(vm) / each:,.0f}" for each in seconds.values()),
        chosen[1][0],
        f"**{min(seconds[peer] for peer in PEERS) / seconds['ours']:.1f}**",
        f"{max(gap for _, gap in chosen):.0e}",
    ]


def _child(hours: int) -> None:
    import jax

    def evaluated(study: Any, count: int) -> object:
        return jax.block_until_ready(study.evaluate(_sample(study, count), OBJECTIVES))

    jax.config.update("jax_enable_compilation_cache", False)
    evaluated(_study(12), POPULATION)
    events: list[str] = []
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
    study = _study(hours)
    seconds = race({"ours": lambda: evaluated(study, POPULATION)}, repeats=3)["ours"]
    evaluated(study, LARGE_POPULATION)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6
    each = f"**{1e6 * seconds / (hours * POPULATION):.1f}**"
    compilations = sum(name.endswith("backend_compile_duration") for name in events)
    print(json.dumps([f"{hours:,}", f"{seconds:.3f}", each, f"{peak:.0f}", compilations]))


if __name__ == "__main__":
    use_cores(1)
    warnings.simplefilter("ignore")
    if sys.argv[1:2] == ["child"]:
        _child(int(sys.argv[2]))
    else:
        for part in sys.argv[1:] or ["growth", "speed"]:  # a child inherits its parent's peak
            {"speed": speed, "growth": growth}[part]()
