"""The built-in algorithms by name, with their parameters and presets. Needs no JAX."""

import importlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from jaxorpd.optimizers.parameters import Parameter, Value
from jaxorpd.support.errors import InputError, unknown_name

AUTO = DEFAULT = "auto"
PRESETS = ("paper",)


class TooManyObjectives(InputError):
    """A single-objective algorithm was given several objectives."""


@dataclass(frozen=True)
class Preset:
    population: int
    iterations: int
    settings: Mapping[str, Value] = field(default_factory=dict)  # The rest keep their defaults.


@dataclass(frozen=True, kw_only=True)
class Algorithm:
    description: str
    kind: Literal["single", "multi"]  # A multi-objective method also runs on one objective.
    maker: str = ""  # "module:name" of a callable in this package; it takes `space` and parameters
    parameters: tuple[Parameter, ...] = ()
    population: int = 100
    iterations: int = 200
    least_population: int = 1
    breeds_from_archive: bool = False  # If so, the archive's size matters with one objective too.
    presets: Mapping[str, Preset] = field(default_factory=dict)

    def make(self, **arguments: Any) -> Any:
        module, name = self.maker.split(":")
        return getattr(importlib.import_module(f"{__package__}.{module}"), name)(**arguments)

    def settings(self, given: Mapping[str, object], population: int, dim: int) -> dict[str, Value]:
        """Every parameter in force: those given, checked, over the defaults."""
        known = {parameter.name: parameter for parameter in self.parameters}
        for name in given:
            if name not in known:
                raise unknown_name("parameter", name, known)
        by_size = {"archive": population, "repository": population, "mutation": min(2 / dim, 0.5)}
        defaults = {n: by_size[n] if p.default is None else p.default for n, p in known.items()}
        return defaults | {name: known[name].checked(value) for name, value in given.items()}


def find(name: str) -> Algorithm:
    if name not in ALGORITHMS:
        raise unknown_name("algorithm", name, ALGORITHMS)
    return ALGORITHMS[name]


def too_many_objectives(name: str, count: int) -> TooManyObjectives:
    others = ", ".join(each for each, entry in ALGORITHMS.items() if entry.kind == "multi")
    return TooManyObjectives(
        f"{name} minimises one objective, but {count} were given. Choose one objective, "
        f"or a multi-objective algorithm: {others}."
    )


_RESET = Parameter(
    "reset", 0.05, "chance that a category is drawn anew, or a child's step changes", high=1
)


def _motion(w_start: float, w_end: float, max_speed: float, bounce: float) -> tuple[Parameter, ...]:
    return (
        Parameter("w_start", w_start, "inertia weight at the first iteration", high=2),
        Parameter("w_end", w_end, "inertia weight at the last iteration", high=2),
        Parameter("max_speed", max_speed, "longest move, as a share of a range", high=1),
        Parameter("bounce", bounce, "share of its speed that a particle keeps at a bound", high=1),
        _RESET,
    )


def _learning(c1: float, c2: float) -> tuple[Parameter, ...]:
    return (
        Parameter("c1", c1, "pull to a particle's own best", high=100),
        Parameter("c2", c2, "pull to its leader", high=100),
    )


_PHYSICS = (
    Parameter("g", 1.0, "gravitational constant, times the total mass", high=1e6),
    Parameter("h", 3.0, "exponent of distance in G(r) up to `radius`; 3 is the fast one", high=10),
    Parameter("q", 3.0, "exponent of distance in G(r) beyond `radius`", low=-10, high=10),
    Parameter("radius", 1.0, "where q takes over from h, as a share of a range", 1e-6, 1),
    Parameter("mass", "rank", "what a mass is made from", choices=("rank", "fitness")),
)
PENALTY = Parameter("penalty", 0.0, "factor on squared violations; 0 ranks by feasibility first")
_ARCHIVE = Parameter(
    "archive", None, "places for the front (default: the population)", low=1, whole=True
)
_NEIGHBOURS = Parameter("neighbours", 10, "subproblems that share parents", 2, 1000, whole=True)
_MOPSO = (
    *_learning(0.9, 1.4),
    *_motion(0.55, 0.5, 0.25, 0.1),
    Parameter("repository", None, "places for leaders (default: the population)", 1, whole=True),
    Parameter("divisions", 7, "of the grid, along each objective", 1, 10**6, whole=True),
    Parameter("turbulence", 0.5, "MOPSO's mutation rate: the higher, the later it fades", high=100),
)
_BREEDING = (
    Parameter("crossover", 1.0, "chance that a child has two parents", high=1),
    Parameter("crossover_eta", 2.0, "the higher, the nearer a child to its parents", high=1e4),
    Parameter("line", 0.4, "chance that a crossover stays on its parents' line", high=1),
    Parameter("mutation", None, "chance per control (default: 2 / controls, up to 0.5)", high=1),
    Parameter("mutation_eta", 20.0, "the higher, the smaller a mutation", high=1e4),
    _RESET,
    _ARCHIVE,
)
# Presets also fix what the papers leave open, so that tuning a default changes no reproduction.
_PAPER_CROSSOVER = {"crossover": 0.3, "crossover_eta": 20.0, "line": 0.0}
_PAPER_BREEDING = _PAPER_CROSSOVER | {"mutation": 0.05, "mutation_eta": 20.0, "reset": 0.05}
_PAPER_MOPSO_MOTION = {"w_start": 0.4, "w_end": 0.4, "max_speed": 1.0, "bounce": 1.0}
_PAPER_MOPSO = {"c1": 1.0, "c2": 1.0, **_PAPER_MOPSO_MOTION, "divisions": 30, "turbulence": 0.5}
_PAPER_MOTION = {"w_start": 0.9, "w_end": 0.4, "max_speed": 0.2, "bounce": 0.5}
_PAPER_POPSO = {"w_start": 1.0, "w_end": 0.5, "c1": 2.0, "c2": 1.6, "redraws": 5}

ALGORITHMS: dict[str, Algorithm] = {
    AUTO: Algorithm(
        description="a short search and a gradient polish; without gradients, a full search",
        kind="multi",
        parameters=(
            Parameter("starts", 0, "of the polish; 0 goes by the size", high=1000, whole=True),
            Parameter("points", 0, "on a front; 0 goes by the objectives", high=10**4, whole=True),
        ),
        population=64,
        iterations=10,
    ),
    "pso": Algorithm(
        description="particle swarm with a falling inertia weight",
        kind="single",
        maker="algorithms.pso:PSO",
        parameters=(*_learning(1.5, 1.3), *_motion(0.7, 0.6, 0.1, 0.25), PENALTY),
        population=200,
        iterations=100,
        presets={"paper": Preset(200, 100, _PAPER_MOTION | {"c1": 2.0, "c2": 2.0})},
    ),
    "apo": Algorithm(
        description="artificial physics: better particles attract, worse ones repel",
        kind="single",
        maker="algorithms.apo:APO",
        parameters=(*_PHYSICS, *_motion(0.9, 0.4, 0.2, 0.5), PENALTY),
        population=200,
        iterations=100,
        presets={"paper": Preset(200, 100, _PAPER_MOTION | {"g": 1.0})},
    ),
    "apopso": Algorithm(
        description="artificial physics with a swarm's pull to the best",
        kind="multi",
        maker="algorithms.apopso:APOPSO",
        parameters=(
            Parameter("beta1", 2.0, "weight of the force", high=100),
            Parameter("beta2", 0.8, "pull to the best", high=100),
            *_PHYSICS,
            *_motion(0.55, 0.55, 0.2, 0.25),
            _ARCHIVE,
            PENALTY,
        ),
        population=200,
        iterations=100,
        presets={"paper": Preset(200, 100, _PAPER_MOTION | {"g": 1.0, "beta1": 1.0, "beta2": 1.5})},
    ),
    "popso": Algorithm(
        description="swarm in which each particle draws its guide from a Pareto archive",
        kind="multi",
        maker="algorithms.popso:POPSO",
        parameters=(
            *_learning(1.5, 1.6),
            *_motion(0.7, 0.5, 0.4, 0.15),
            Parameter("archive", 1000, "places for the front", low=1, whole=True),
            Parameter("redraws", 0, "further tries for an infeasible move", high=1000, whole=True),
        ),
        presets={"paper": Preset(100, 50, _PAPER_MOTION | _PAPER_POPSO)},
    ),
    "nsga2": Algorithm(
        description="genetic algorithm with non-dominated sorting and crowding",
        kind="multi",
        maker="algorithms.nsga2:NSGA2",
        breeds_from_archive=True,
        parameters=_BREEDING,
        presets={"paper": Preset(50, 100, _PAPER_BREEDING)},
    ),
    "spea2": Algorithm(
        description="genetic algorithm with strength fitness and a truncated archive",
        kind="multi",
        maker="algorithms.spea2:SPEA2",
        breeds_from_archive=True,
        parameters=_BREEDING,
        presets={"paper": Preset(50, 100, _PAPER_BREEDING)},
    ),
    "moead": Algorithm(
        description="genetic algorithm on neighbouring Tchebycheff subproblems",
        kind="multi",
        maker="algorithms.moead:MOEAD",
        parameters=(*_BREEDING, _NEIGHBOURS),
        presets={"paper": Preset(50, 100, _PAPER_BREEDING | {"neighbours": 10})},
    ),
    "mopso": Algorithm(
        description="swarm led from a repository on an adaptive grid",
        kind="multi",
        maker="algorithms.mopso:MOPSO",
        parameters=_MOPSO,
        presets={"paper": Preset(50, 100, _PAPER_MOPSO)},
    ),
}


def _with_mopso(name: str) -> Algorithm:
    evolution = ALGORITHMS[name]
    return Algorithm(
        description=f"{name} on half of the population, and mopso on the other half",
        kind="multi",
        maker=f"algorithms.hybrid:{name}_mopso",
        parameters=tuple(dict.fromkeys(evolution.parameters + _MOPSO)),
        least_population=2,
        breeds_from_archive=evolution.breeds_from_archive,
        presets={"paper": Preset(50, 100, {**evolution.presets["paper"].settings, **_PAPER_MOPSO})},
    )


ALGORITHMS |= {f"{name}-mopso": _with_mopso(name) for name in ("nsga2", "spea2", "moead")}
ALGORITHMS |= {
    "cma-es": Algorithm(
        description="evolution strategy that adapts a covariance matrix, from evosax",
        kind="single",
        maker="own.evosax_adapter:cma_es",
        parameters=(
            Parameter("spread", 0.25, "of the first generation, as a share of a range", 1e-9, 1),
            PENALTY,
        ),
        population=64,
        iterations=500,
        least_population=4,
    ),
    "de": Algorithm(
        description="differential evolution with binomial crossover",
        kind="single",
        maker="algorithms.de:DE",
        parameters=(
            Parameter("base", "best", "what a difference is added to", choices=("best", "random")),
            Parameter("crossover", 0.9, "chance that a control comes from the mutant", high=1),
            Parameter("weight", 0.6, "factor on the difference of two members", high=2),
            PENALTY,
        ),
        population=64,
        iterations=500,
        least_population=4,
    ),
}
