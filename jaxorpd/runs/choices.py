"""Checks and resolves what `solve` was asked for: objectives, method, budget and refinements."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from jaxorpd.optimizers import auto, registry
from jaxorpd.optimizers.evaluated import Evaluated
from jaxorpd.optimizers.outcome import Outcome, Progress, Refinement
from jaxorpd.optimizers.own.outside import Outside
from jaxorpd.optimizers.parameters import Value, real_number, whole_number
from jaxorpd.optimizers.polish.refine import Polish
from jaxorpd.optimizers.protocol import Searcher, Space
from jaxorpd.problem.base import Problem
from jaxorpd.problem.extended import extended
from jaxorpd.problem.function import named_functions
from jaxorpd.runs.options import RunOptions
from jaxorpd.support import devices
from jaxorpd.support.errors import InputError, notify, unknown_name
from jaxorpd_kernels import placement

Names = tuple[str, ...]
Settings = Mapping[str, Any]  # an algorithm's parameters, as they were given

_MOST_ITERATIONS = 10_000_000  # each adds a row to the history
_ARRAYS_PER_CANDIDATE = 16  # positions, speeds, memories and their copies between chunks
_BYTES_BESIDE_CONTROLS = 512
_NO_EFFECT = "{} has no effect with one objective: it is meant for a front"


@dataclass(frozen=True)
class ChosenMethod:
    algorithm: str
    space: Space
    method: Searcher | None  # None for the short search of `auto`, which has a loop of its own
    settings: dict[str, Any]  # every parameter in force


def choose_objectives(study: Problem, asked: Any) -> tuple[Problem, Names]:
    """The names to minimise, and a problem that has them all."""
    if asked is None:
        return study, study.default_objectives
    given: Any
    if isinstance(asked, Mapping):
        entries = list(asked.values())
        given = {name: entry for name, entry in asked.items() if not isinstance(entry, str)}
    else:
        entries = list(asked) if isinstance(asked, list | tuple) else [asked]
        given = [entry for entry in entries if not isinstance(entry, str)]
    if not entries:
        raise InputError(f"give at least one objective. Known: {', '.join(study.objectives)}.")
    functions = named_functions("objective", given)
    problem = extended(study, functions) if functions else study
    function_names = iter(functions)
    names = [entry if isinstance(entry, str) else next(function_names) for entry in entries]
    return problem, problem.check_objectives(names)


def with_weights(study: Problem, weights: Sequence[float]) -> Problem:
    """The study with other weights on the terms of its objective ``weighted``."""
    reweighted = study.capabilities.with_weights
    if not reweighted or not isinstance(weights, Iterable):
        raise InputError(f"{study.name} cannot weight its objective by {weights!r}")
    return reweighted(tuple(real_number("a weight", weight, 0) for weight in weights))


def choose_method(problem: Problem, objectives: int, options: RunOptions) -> ChosenMethod:
    algorithm, settings = options.algorithm, options.settings
    outside = Outside.of(algorithm)
    user = outside.with_parameters(settings) if outside else None
    name, entry = (user.origin.name, user.entry) if user else (algorithm, registry.find(algorithm))
    if user:
        settings = {k: v for k, v in {**user.parameters, **settings}.items() if k == "penalty"}
    elif objectives == 1 and "archive" in settings:
        settings = _without_unused_archive(name, entry, settings)
    if objectives > 1 and entry.kind == "single":
        raise registry.too_many_objectives(name, objectives)
    base = _preset(name, entry, options.preset)
    is_auto = not user and algorithm == registry.AUTO
    if is_auto and auto.needs_full_search(problem):
        plain = replace(options, algorithm=auto.FULL_SEARCH, settings={}, preset=None)
        chosen = choose_method(problem, objectives, plain)
        of_auto = entry.settings(settings, *chosen.space.shape)
        return replace(chosen, algorithm=name, settings=of_auto | {"search": auto.FULL_SEARCH})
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
    if user:
        method = user.make(space, float(parameters["penalty"]))
        return ChosenMethod(name, space, method, parameters | user.recorded)
    built_in = None if is_auto else entry.make(space=space, **parameters)
    return ChosenMethod(name, space, built_in, parameters)


def without_front_options(options: RunOptions, objectives: Names) -> RunOptions:
    """Tell the user if options that choose from a front were given for one objective."""
    names = ["keep", "compromise", *(["weights"] if objectives != ("weighted",) else [])]
    given = [name for name in names if len(objectives) == 1 and getattr(options, name) is not None]
    for name in given:
        notify(_NO_EFFECT.format(name))
    return replace(options, weights=None) if "weights" in given else options


def choose_refinements(
    problem: Problem, objectives: Names, chosen: ChosenMethod, options: RunOptions
) -> tuple[Refinement, ...]:
    """What follows the search, in order."""
    is_auto = isinstance(options.algorithm, str) and options.algorithm == registry.AUTO
    refinements: tuple[Refinement, ...] = ()
    if is_auto and (discrete := auto.discrete_search(problem, objectives)):
        refinements = (discrete,)
    if not (options.polish or is_auto):
        return refinements
    effort = {name: chosen.settings[name] for name in ("starts", "points") if is_auto}
    if not auto.has_gradients(problem, objectives):
        lack = f"{problem.name} has none for {', '.join(objectives)}"
        if options.polish:
            raise InputError(f"polish needs gradients, and {lack}")
        if any(effort.values()):
            raise InputError(f"starts and points set the polish, which needs gradients; {lack}")
        return refinements
    polish = Polish(problem, objectives, **effort)
    smooth_equivalent = problem.capabilities.smooth_equivalent
    if not smooth_equivalent or (smooth := smooth_equivalent()) is problem:
        return *refinements, polish

    def polish_with_pv_to_pq(outcome: Outcome, seed: int, _: Progress) -> Outcome:
        if problem.conditions:  # Generators that switch to PQ serve more conditions, and better.
            return replace(polish, starts=1)(replace(outcome, conflict=[]), seed)
        if Evaluated.at(smooth, objectives, outcome.best, "few").feasible.any():
            return outcome
        return polish(outcome, seed)  # The least violation is elsewhere once generators switch.

    return *refinements, replace(polish, problem=smooth), polish_with_pv_to_pq


def _without_unused_archive(name: str, entry: registry.Algorithm, settings: Settings) -> Settings:
    if entry.breeds_from_archive:
        notify(f"one objective has no front, so archive only sets how many parents {name} keeps")
        return settings
    notify(_NO_EFFECT.format("archive"))
    is_known = any(parameter.name == "archive" for parameter in entry.parameters)
    return {key: value for key, value in settings.items() if is_known or key != "archive"}


def _preset(name: str, entry: registry.Algorithm, preset: str | None) -> registry.Preset:
    if preset is not None:
        if preset not in registry.PRESETS:
            raise unknown_name("preset", preset, registry.PRESETS)
        if preset in entry.presets:
            return entry.presets[preset]
        notify(f"{name} has no preset {preset!r}, so it runs with its defaults")
    return registry.Preset(entry.population, entry.iterations)


def _check_memory(problem: Problem, space: Space, parameters: Mapping[str, Value]) -> None:
    sizes = {name: int(parameters.get(name, 0)) for name in ("archive", "repository")}
    limits = len(problem.limits.names) if parameters.get("penalty") else 0
    per_candidate = 8 * (_ARRAYS_PER_CANDIDATE * space.dim + 2 * limits) + _BYTES_BESIDE_CONTROLS
    rows = max(space.population, *sizes.values())
    needed = rows * per_candidate
    if needed > (usable := devices.memory()):
        where = "there are" if placement.accelerator_memory() is None else "the GPU offers"
        what = "population" if rows == space.population else max(sizes, key=sizes.__getitem__)
        raise InputError(
            f"{what} {rows:,} needs about {needed // 10**9 + 1:,} GB of memory with this algorithm "
            f"and {space.dim} controls, but {where} {usable / 1e9:.1f} GB. Choose a smaller one."
        )
