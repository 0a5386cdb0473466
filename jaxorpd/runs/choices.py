"""What `solve` was asked for, checked and resolved: the objectives, the method and its budget."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

from jaxorpd.optimizers import auto, registry
from jaxorpd.optimizers.own.outside import Outside
from jaxorpd.optimizers.parameters import Value, real_number, whole_number
from jaxorpd.optimizers.protocol import Searcher, Space
from jaxorpd.problem.base import Problem
from jaxorpd.problem.extended import extended
from jaxorpd.problem.function import named_functions
from jaxorpd.runs.options import RunOptions
from jaxorpd.support import devices
from jaxorpd.support.errors import InputError, notify, unknown_name
from jaxorpd_kernels import placement

if TYPE_CHECKING:
    from jaxorpd.optimizers.polish.neighbourhoods import Neighbourhoods
    from jaxorpd.optimizers.polish.one_by_one import OneByOne
    from jaxorpd.optimizers.polish.refine import Polish

_MOST_ITERATIONS = 10_000_000  # each adds a row to the history
_ARRAYS_PER_CANDIDATE = 16  # positions, speeds, memories and their copies between chunks
_BYTES_BESIDE_CONTROLS = 512
_IDLE = "{} has no effect with one objective: it is meant for a front"


class Chosen(NamedTuple):
    name: str
    space: Space
    method: Searcher | None  # None for the short search of `auto`, which has a loop of its own
    settings: dict[str, Any]  # every parameter in force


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
    problem = extended(study, functions) if functions else study
    own_names = iter(functions)
    names = [entry if isinstance(entry, str) else next(own_names) for entry in entries]
    return problem, problem.check_objectives(names)


def with_weights(study: Problem, weights: Sequence[float]) -> Problem:
    """The study with other weights on the terms of its objective ``weighted``."""
    reweighted = study.capabilities.with_weights
    if not reweighted or not isinstance(weights, Iterable):
        raise InputError(f"{study.name} cannot weight its objective by {weights!r}")
    return reweighted(tuple(real_number("a weight", weight, 0) for weight in weights))


def choose_method(problem: Problem, objectives: int, options: RunOptions) -> Chosen:
    algorithm, settings = options.algorithm, options.settings
    outside = Outside.of(algorithm)
    own = outside.with_parameters(settings) if outside else None
    name, entry = (own.origin.name, own.entry) if own else (algorithm, registry.find(algorithm))
    if own:
        settings = {k: v for k, v in {**own.parameters, **settings}.items() if k == "penalty"}
    elif objectives == 1 and "archive" in settings:
        settings = _without_idle_archive(name, entry, settings)
    if objectives > 1 and entry.kind == "single":
        raise registry.too_many_objectives(name, objectives)
    base = _preset(name, entry, options.preset)
    is_auto = not own and algorithm == registry.AUTO
    if is_auto and (search := auto.full_search(problem, objectives)):
        plain = replace(options, algorithm=search, settings={}, preset=None)
        chosen = choose_method(problem, objectives, plain)
        of_auto = entry.settings(settings, *chosen.space.shape)
        return Chosen(name, chosen.space, chosen.method, of_auto | {"search": search})
    if is_auto:
        base = registry.Preset(*auto.short_budget(problem, base.population, base.iterations))
    population = base.population if options.population is None else options.population
    iterations = base.iterations if options.iterations is None else options.iterations
    space = Space(
        population=whole_number("population", population, entry.least_population),
        iterations=whole_number("iterations", iterations, 1, _MOST_ITERATIONS),
        objectives=objectives,
        levels=tuple(control.levels for control in problem.controls),
        categorical=tuple(bool(control.choices) for control in problem.controls),
    )
    parameters = entry.settings({**base.settings, **settings}, space.population, space.dim)
    if parameters.get("penalty") and objectives > 1:
        raise InputError("penalty needs a single objective; fronts rank by feasibility first")
    with devices.using(options.device):
        _check_memory(problem, space, parameters)
    if own:
        method = own.make(space, float(parameters["penalty"]))
        return Chosen(name, space, method, parameters | own.recorded)
    return Chosen(
        name, space, None if is_auto else entry.make(space=space, **parameters), parameters
    )


def without_idle_options(options: RunOptions, objectives: tuple[str, ...]) -> RunOptions:
    """Those that choose from a front do nothing for one objective, and the user is told."""
    idle = ["keep", "compromise", *(["weights"] if objectives != ("weighted",) else [])]
    given = [name for name in idle if len(objectives) == 1 and getattr(options, name) is not None]
    for name in given:
        notify(_IDLE.format(name))
    return replace(options, weights=None) if "weights" in given else options


def choose_neighbourhoods(
    study: Problem, problem: Problem, objectives: tuple[str, ...], options: RunOptions
) -> "Neighbourhoods | OneByOne | None":
    if _is_auto(options) and auto.goes_one_by_one(study):
        from jaxorpd.optimizers.polish.one_by_one import OneByOne

        return OneByOne(problem, objectives)
    if not (_is_auto(options) and auto.tries_neighbourhoods(study, len(objectives))):
        return None
    from jaxorpd.optimizers.polish.neighbourhoods import Neighbourhoods

    return Neighbourhoods(problem, objectives)


def choose_polish(
    study: Problem,
    problem: Problem,
    objectives: tuple[str, ...],
    chosen: Chosen,
    options: RunOptions,
) -> "Polish | None":
    """``problem`` and ``objectives`` are what ``choose_objectives`` made of the study."""
    is_auto = _is_auto(options)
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
    smooth_equivalent = study.capabilities.smooth_equivalent
    if smooth_equivalent and (smooth := smooth_equivalent()) is not study:
        problem = choose_objectives(smooth, options.objectives)[0]
    from jaxorpd.optimizers.polish.refine import Polish

    return Polish(problem, objectives, **own)


def _is_auto(options: RunOptions) -> bool:
    return isinstance(options.algorithm, str) and options.algorithm == registry.AUTO


def _without_idle_archive(
    name: str, entry: registry.Algorithm, settings: Mapping[str, Any]
) -> Mapping[str, Any]:
    if entry.breeds_from_archive:
        notify(f"one objective has no front, so archive only sets how many parents {name} keeps")
        return settings
    notify(_IDLE.format("archive"))
    is_known = any(parameter.name == "archive" for parameter in entry.parameters)
    return {key: value for key, value in settings.items() if is_known or key != "archive"}


def _preset(name: str, entry: registry.Algorithm, preset: str | None) -> registry.Preset:
    if preset is not None and preset not in registry.PRESETS:
        raise unknown_name("preset", preset, registry.PRESETS)
    if preset is not None and preset in entry.presets:
        return entry.presets[preset]
    if preset is not None:
        notify(f"{name} has no preset {preset!r}, so it runs with its defaults")
    return registry.Preset(entry.population, entry.iterations)


def _check_memory(problem: Problem, space: Space, parameters: Mapping[str, Value]) -> None:
    places = {name: int(parameters.get(name, 0)) for name in ("archive", "repository")}
    limits = len(problem.limits.names) if parameters.get("penalty") else 0
    per_candidate = 8 * (_ARRAYS_PER_CANDIDATE * space.dim + 2 * limits) + _BYTES_BESIDE_CONTROLS
    rows = max(space.population, *places.values())
    needed = rows * per_candidate
    if needed > (usable := devices.memory()):
        where = "there are" if placement.accelerator_memory() is None else "the GPU offers"
        what = "population" if rows == space.population else max(places, key=places.__getitem__)
        raise InputError(
            f"{what} {rows:,} needs about {needed // 10**9 + 1:,} GB of memory with this algorithm "
            f"and {space.dim} controls, but {where} {usable / 1e9:.1f} GB. Choose a smaller one."
        )
