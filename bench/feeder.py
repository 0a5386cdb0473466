"""Power flows per second on IEEE 123 against a tuned OpenDSS loop: one core, to 1e-8 pu.

With three PV units, both solve the same candidates, and their losses are compared. With whole
plans, jaxorpd also iterates three UPQCs and changes the switches, while OpenDSS only gets three
fixed var injections more, which flatters it. The last row has random states of 78 switches on 10
loops, which are too many to list.
"""

import tempfile
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from pathlib import Path

import jax
import numpy as np

import jaxorpd
from bench.common import machine, race, table, use_cores
from bench.opendss_loop import Candidate, Loop
from jaxorpd.feeder.planning.weather import pv_output
from jaxorpd.runs.load import locate, network_path

POPULATION = 8192
PEER_POPULATION = 256
KV = 4.16
TIES = Path(__file__).parents[1] / "tests" / "feeder" / "feeders" / "ieee123_ties.dss"
HEADER = ("Taps", "Candidates", "OpenDSS, µs", "jaxorpd, µs", "Ratio", "Largest gap in loss, kW")


def compare(sites: list[str], frozen: bool, whole_plans: bool) -> list[object]:
    settings = {} if whole_plans else {"scenario": 3, "pv.buses": sites}
    study = jaxorpd.load("ieee123", frozen_controls=frozen, weather_samples=1, **settings)
    x = study.sample(jax.random.key(0), POPULATION)
    kw_per_kw = pv_output(study.planning.settings.pv, study.planning.weather)[0]
    powers = np.repeat([kw_per_kw, 1j] if whole_plans else [kw_per_kw], 3)
    candidates: list[Candidate] = [
        list(zip(map(int, row[1::2] % len(sites)), map(complex, row[::2] * powers), strict=True))
        for row in np.asarray(x)[:PEER_POPULATION, : 2 * len(powers)]
    ]

    def ours() -> np.ndarray:
        return np.asarray(study.evaluate(x, ("loss", "vd", "cost")).objectives["loss"])

    def theirs(loop: Loop) -> np.ndarray:
        return np.array([loop.solve(candidate)[0] for candidate in candidates])

    master = network_path(locate("ieee123"))
    runners: dict[str, Callable[[], np.ndarray]] = {
        name: partial(theirs, Loop(master, sites, KV, frozen, moving))
        for name, moving in (("parked", 0), ("moving", len(powers)))
    }
    seconds = race(runners | {"ours": ours}, repeats=5)
    fastest = min(runners, key=seconds.__getitem__)
    peer, own = 1e6 * seconds[fastest] / PEER_POPULATION, 1e6 * seconds["ours"] / POPULATION
    gap = np.abs(runners[fastest]() - ours()[:PEER_POPULATION]).max()
    return [
        "frozen" if frozen else "acting",
        "whole plans" if whole_plans else "three PV units",
        f"{peer:.0f} ({fastest})",
        f"{own:.1f}",
        f"{peer / own:.1f}",
        "not alike" if whole_plans else f"{gap:.0e}",
    ]


def compare_switching(folder: Path) -> list[object]:
    master, ties = folder / "tied.dss", TIES.read_text().replace("Open Line.T8 1", "~ enabled=no")
    master.write_text(network_path(locate("ieee123")).read_text() + ties)
    study = jaxorpd.load(master, switches="all", scenario=1, frozen_controls=True)
    x = np.asarray(study.sample(jax.random.key(0), POPULATION))
    states = [set(study.named(row)["switches"]) for row in (study.initial, *x[:PEER_POPULATION])]
    loop = Loop(master, [], KV, frozen=True, moving=0)

    def ours() -> np.ndarray:
        return np.asarray(study.evaluate(x, ("loss", "vd", "cost")).objectives["loss"])

    def theirs() -> np.ndarray:
        losses = []
        for before, state in pairwise(states):
            loop.switch(before, state)
            losses.append(loop.solve([])[0])
        loop.switch(states[-1], states[0])
        return np.array(losses)

    seconds = race({"theirs": theirs, "ours": ours}, repeats=5)
    peer, own = 1e6 * seconds["theirs"] / PEER_POPULATION, 1e6 * seconds["ours"] / POPULATION
    gap = np.nanmax(np.abs(theirs() - ours()[:PEER_POPULATION]))
    return [
        "frozen",
        "switch states",
        f"{peer:.0f}",
        f"{own:.1f}",
        f"{peer / own:.1f}",
        f"{gap:.0e}",
    ]


def main() -> None:
    use_cores(1)
    possible = jaxorpd.load("ieee123", backend="opendss").planning.pv_sites
    sites = [site.bus for site in possible if len(site.nodes) == 3]
    rows = [compare(sites, frozen, whole) for frozen in (False, True) for whole in (False, True)]
    with tempfile.TemporaryDirectory() as folder:
        rows.append(compare_switching(Path(folder)))
    print(table(HEADER, rows), machine("opendssdirect.py"), sep="\n\n")


if __name__ == "__main__":
    main()
