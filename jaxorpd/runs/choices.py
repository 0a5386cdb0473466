"""What `solve` was asked for, checked and resolved: the objectives, the method and its budget."""

import functools
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from jaxorpd.optimizers import auto, registry
from jaxorpd.optimizers.own.evosax_adapter import is_strategy, own_population
from jaxorpd.optimizers.own.foreign import Foreign, is_multi_objective
from jaxorpd.optimizers.parameters import Value, real_number, whole_number
from jaxorpd.optimizers.polish.refine import Polish
from jaxorpd.optimizers.protocol import Method, Space
from jaxorpd.problem.base import Problem
from jaxorpd.problem.function import Extended, extended, named_functions
from jaxorpd.runs.options import RunOptions
from jaxorpd.runs.switching import smooth_equivalent
from jaxorpd.support.errors import InputError, notify, unknown_name
from jaxorpd.support.hardware import usable_memory

_MOST_ITERATIONS = 10_000_000  # each adds a row to the history
_ARRAYS_PER_CANDIDATE = 16  # positions, speeds, memories and their copies between chunks
_BYTES_BESIDE_CONTROLS = 512


class Chosen(NamedTuple):
    name: str
    space: Space
    method: Method | None  # None for the short search of `auto`, which has a loop of its own
    settings: dict[str, Value]  # every parameter in force


def choose_objectives(study: Problem, asked: Any) -> tuple[Problem, tuple[str, ...]]:
    """The names to minimise, and a problem that has them all."""
    if asked is None:
        return study, study.default_objectives
    own: Any
    if isinstance(asked, Mapping):
        entries = list(asked.values())
        own = {name: entry for name, entry in asked.items() if not isinstance(entry, str)}
    else:
        entries = list(asked) if isinstance(asked, list | tuple) else [asked]
        own = [entry for entry in entries if not isinstance(entry, str)]
    if not entries:
        raise InputError(f"give at least one objective. Known: {', '.join(study.objectives)}.")
    functions = named_functions("objective", own)
    problem = study
    if not all(isinstance(function, Hashable) for function in functions.values()):
        problem = Extended(study, functions)
    elif functions:
        problem = extended(study, tuple(functions.items()))
    own_names = iter(functions)
    names = [entry if isinstance(entry, str) else next(own_names) for entry in entries]
    return problem, problem.check_objectives(names)


def with_weights(study: Problem, weights: Sequence[float]) -> Problem:
    """The study with other weights on the terms of its objective ``weighted``."""
    if not hasattr(study, "with_weights") or not hasattr(weights, "__iter__"):
        raise InputError(f"{study.name} cannot weight its objective by {weights!r}")
    return _reweighted(study, tuple(real_number("a weight", weight, 0) for weight in weights))


def choose_method(problem: Problem, objectives: int, options: RunOptions) -> Chosen:
    algorithm, settings = options.algorithm, options.settings
    name, entry = _entry(algorithm)
    if objectives > 1 and entry.kind == "single":
        raise registry.too_many_objectives(name, objectives)
    base = _preset(name, entry, options.preset)
    is_auto = isinstance(algorithm, str) and algorithm == registry.AUTO
    if is_auto and (search := auto.full_search(problem, objectives)):
        plain = replace(options, algorithm=search, settings={}, preset=None)
        chosen = choose_method(problem, objectives, plain)
        own = entry.settings(settings, *chosen.space.shape)
        return Chosen(name, chosen.space, chosen.method, own | {"search": search})
    population = base.population if options.population is None else options.population
    iterations = base.iterations if options.iterations is None else options.iterations
    space = Space(
        population=whole_number("population", population, entry.least_population),
        iterations=whole_number("iterations", iterations, 1, _MOST_ITERATIONS),
        objectives=objectives,
        levels=tuple(control.levels for control in problem.controls),
        categorical=tuple(bool(control.choices) for control in problem.controls),
    )
    # What the entry does not know is for an evosax strategy to check.
    changes = {k: v for k, v in settings.items() if is_strategy(algorithm) and k != "penalty"}
    given = {k: v for k, v in {**base.settings, **settings}.items() if k not in changes}
    parameters = entry.settings(given, space.population, space.dim)
    if parameters.get("penalty") and objectives > 1:
        raise InputError("penalty needs a single objective; fronts rank by feasibility first")
    _check_memory(problem, entry, space, parameters)

    method: Any
    if isinstance(algorithm, str):
        method = None if is_auto else entry.make(space=space, **parameters)
    elif is_strategy(algorithm):
        method = entry.make(
            space=space, strategy=algorithm, changes=tuple(changes.items()), **parameters
        )
        method.check()
    else:
        method = Foreign(space=space, algorithm=algorithm)
    return Chosen(name, space, method, parameters | changes)


def choose_polish(
    study: Problem,
    problem: Problem,
    objectives: tuple[str, ...],
    chosen: Chosen,
    options: RunOptions,
) -> Polish | None:
    """``problem`` and ``objectives`` are what ``choose_objectives`` made of the study."""
    is_auto = chosen.name == registry.AUTO
    if not (options.polish or is_auto):
        return None
    own = {name: int(chosen.settings.get(name, 0)) * is_auto for name in ("starts", "points")}
    if not auto.has_gradients(problem, objectives):
        lack = f"{problem.name} has none for {', '.join(objectives)}"
        if options.polish:
            raise InputError(f"polish needs gradients, and {lack}")
        if any(own.values()):
            raise InputError(f"starts and points set the polish, which needs gradients; {lack}")
        return None
    if (smooth := smooth_equivalent(study)) is not study:
        problem = choose_objectives(smooth, options.objectives)[0]
    return Polish(problem, objectives, **own)


@functools.lru_cache(maxsize=16)
def _reweighted(study: Any, weights: tuple[float, ...]) -> Problem:
    """The same object for the same weights, so that a second run compiles nothing."""
    return study.with_weights(weights)


def _entry(algorithm: Any) -> tuple[str, registry.Algorithm]:
    if isinstance(algorithm, str):
        return algorithm, registry.find(algorithm)
    name = getattr(algorithm, "name", getattr(algorithm, "__name__", type(algorithm).__name__))
    if is_strategy(algorithm):
        return str(name), registry.for_evosax(own_population(algorithm))
    missing = [f for f in ("init", "ask", "tell") if not callable(getattr(algorithm, f, None))]
    if missing:
        raise InputError(
            "algorithm must be a name, or an object with the functions init, ask and tell; "
            f"{algorithm!r} lacks {', '.join(missing)}"
        )
    kind: Any = "multi" if is_multi_objective(algorithm) else "single"
    return str(name), registry.Algorithm(description="", kind=kind)


def _preset(name: str, entry: registry.Algorithm, preset: str | None) -> registry.Preset:
    if preset is not None and preset not in registry.PRESETS:
        raise unknown_name("preset", preset, registry.PRESETS)
    if preset is not None and preset in entry.presets:
        return entry.presets[preset]
    if preset is not None:
        notify(f"{name} has no preset {preset!r}, so it runs with its defaults")
    return registry.Preset(entry.population, entry.iterations)


def _check_memory(
    problem: Problem, entry: registry.Algorithm, space: Space, parameters: Mapping[str, Value]
) -> None:
    places = {name: int(parameters.get(name, 0)) for name in ("archive", "repository")}
    limits = len(problem.limits.names) if parameters.get("penalty") else 0
    per_candidate = 8 * (_ARRAYS_PER_CANDIDATE * space.dim + 2 * limits) + _BYTES_BESIDE_CONTROLS
    rows = max(space.population, *places.values())
    needed = rows * per_candidate
    needed += (space.population + sum(places.values())) ** 2 * entry.bytes_per_pair
    if needed > (usable := usable_memory()):
        what = "population" if rows == space.population else max(places, key=places.__getitem__)
        raise InputError(
            f"{what} {rows:,} needs about {needed // 10**9 + 1:,} GB of memory with this algorithm "
            f"and {space.dim} controls, but there are {usable / 1e9:.1f} GB. Choose a smaller one."
        )
