"""Checks that an ask/tell object means the same when compiled as it would in plain Python.

Its ``ask`` and ``tell`` run once, to be traced. Whatever they draw or count outside JAX would keep
its first value in every iteration.
"""

import functools
import itertools
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import jax

from jaxorpd.optimizers.own.ask_tell import UserAskTell
from jaxorpd.optimizers.own.authorship import users_line
from jaxorpd.optimizers.own.generators import DrawWatch, seeded_globals
from jaxorpd.optimizers.protocol import KEY_DATA, Members, key_from
from jaxorpd.support.errors import InputError, notify
from jaxorpd.support.tracing import Trace, trace

Numbers = dict[str, Any]  # an object's numeric attributes

_REMEDIES = (
    "Either draw from `key` with jax.random, compute with jax.numpy and keep all that changes in "
    "the state, or write the algorithm as a plain function, which can use NumPy freely: "
    "def mine(cost, controls, population, iterations, rng)."
)
_NOT_TRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.UnexpectedTracerError,
)
_numbers = itertools.count()
_context = functools.cache(jax.make_user_context)  # It is made at its first use.


def check_tracing(method: UserAskTell, name: str) -> bool:
    """Refuse an object that compiling would change. Returns whether ``init`` draws on the host."""
    watch = DrawWatch()
    noted: list[Numbers] = []  # after each trace
    with seeded_globals(0), _explained(name):
        starts, start_draws = _traced_twice(watch, lambda key: method.init(key_from(key)), KEY_DATA)
        space, state = method.space, starts[0].gives
        cost = jax.ShapeDtypeStruct((space.population, space.objectives), float)

        def generation(key: jax.Array, cost: jax.Array, state: Any) -> Any:
            x, asked = method.ask(key_from(key), state)
            told = method.tell(asked, Members(x, cost))
            noted.append(_plain_numbers(method.algorithm))
            return x, told

        steps, step_draws = _traced_twice(watch, generation, KEY_DATA, cost, state)
        is_fixed = watch.saw_a_new_generator or _draws_from_a_constant(steps[0])
        if step_draws or (is_fixed and not _uses_a_key(steps[0], state)):
            raise _keeps_values_outside_jax(name)
        with _at_end_of_run(method, *noted) as counters, traced_anew():
            late = trace(generation, KEY_DATA, cost, state) if counters else None
            if late and late.description != steps[0].description:
                raise _keeps_values_outside_jax(name)
    if (first := _layout(state.inner)) != (later := _layout(steps[0].gives[1].inner)):
        raise InputError(
            "the algorithm's tell must return a state with the same structure and shapes as "
            f"init's, and the same types of number: {first}, not {later}"
        )
    if counters:
        notify(
            f"{name} changes self.{counters[0]} in ask or tell, but they run only to be compiled, "
            "so it does not follow the iterations. Keep it in the state."
        )
    if is_fixed:
        notify(f"{name} draws from a fixed seed, and those numbers are alike in every iteration")
    elif not _uses_a_key(steps[0], state) and "random_bits" in str(steps[0].structure):
        notify(f"{name} does not use its key, so its draws may be alike in every iteration and run")
    if start_draws:
        notify(
            f"{name} draws its start outside JAX, so it is traced again for each seed. The seed "
            "sets the global generators of NumPy and Python, but no generator of your own."
        )
    return start_draws


def traced_anew() -> AbstractContextManager[None]:
    """Make JAX trace the user's jitted functions again, and not reuse an earlier trace."""
    return _context()(next(_numbers))


def _traced_twice(watch: DrawWatch, function: Any, *takes: Any) -> tuple[list[Trace], bool]:
    """Two traces, and whether both drew on the host. The first may draw only for an import."""
    traces: list[Trace] = []

    def add() -> None:
        with traced_anew():
            traces.append(trace(function, *takes))
        if any(isinstance(number, jax.core.Tracer) for number in traces[-1].numbers):
            raise jax.errors.UnexpectedTracerError("a traced value was kept outside the state")

    draws = [watch.draws(add), watch.draws(add)]
    return traces, all(draws) or traces[0].description != traces[1].description


def _plain_numbers(algorithm: Any) -> Numbers:
    values = {**vars(type(algorithm)), **getattr(algorithm, "__dict__", {})}
    return {name: each for name, each in values.items() if isinstance(each, int | float)}


@contextmanager
def _at_end_of_run(method: UserAskTell, before: Numbers, now: Numbers) -> Iterator[list[str]]:
    """Wind the object's counters forward, since a test such as `self.t < 50` changes only late."""
    algorithm = method.algorithm
    steps = {name: now[name] - before[name] for name in now if name in before}
    counters = [name for name, step in steps.items() if abs(step) > 0]
    for name in counters:
        last = before[name] + steps[name] * (method.space.iterations - 2)
        setattr(algorithm, name, type(now[name])(last))
    try:
        yield counters
    finally:
        for name in counters:
            setattr(algorithm, name, now[name])


def _layout(state: Any) -> str:
    return str(jax.tree.map(lambda leaf: f"{leaf.dtype}{list(leaf.shape)}", state))


@contextmanager
def _explained(name: str) -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError, IndexError, jax.errors.UnexpectedTracerError) as error:
        causes = error, error.__cause__, error.__context__
        in_place = "immutable" in str(error) and "JAX" in str(error)
        if not (in_place or any(isinstance(each, _NOT_TRACEABLE) for each in causes)):
            raise
        if isinstance(error, jax.errors.UnexpectedTracerError):
            raise _keeps_values_outside_jax(name) from error
        raise InputError(
            f"{name} is compiled by JAX, but uses NumPy, an `if` or an assignment on a JAX array. "
            f"{_REMEDIES} {users_line(error)}".strip()
        ) from error


def _keeps_values_outside_jax(name: str) -> InputError:
    return InputError(
        f"the ask or tell of {name} draws random numbers or keeps a value outside JAX. They are "
        f"compiled once, so every iteration would reuse the same numbers. {_REMEDIES}"
    )


def _uses_a_key(step: Trace, state: Any) -> bool:
    """Whether ``ask`` uses its key, or the state may hold one."""
    program = step.structure
    keys = [each.outvars[0] for each in program.eqns if program.invars[0] in each.invars]
    used = any(atom is key for each in program.eqns for atom in each.invars for key in keys)
    kinds = {str(leaf.dtype)[:4] for leaf in jax.tree.leaves(state)}
    return used or bool(kinds & {"key<", "uint"})


def _draws_from_a_constant(step: Trace) -> bool:
    varying = set(map(id, step.structure.invars))
    for equation in step.structure.eqns:
        if not varying.isdisjoint(map(id, equation.invars)):
            varying.update(map(id, equation.outvars))
        elif "random_bits" in str(equation):
            return True
    return False
