"""A user's plain function, which runs on the host and calls ``cost`` itself."""

import functools
import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxorpd.optimizers.own.authorship import users_code
from jaxorpd.optimizers.protocol import Searcher

ARGUMENTS = ("cost", "controls", "population", "iterations", "rng")


@dataclass(frozen=True, kw_only=True)
class PlainFunction(Searcher):
    name: str
    function: Callable[..., object]  # with its parameters bound
    gives_rows: bool  # If so, a cost has an axis of objectives.
    draws_on_host: bool = True

    def call(self, cost: Callable[[Any], Any], rng: np.random.Generator) -> None:
        given = cost, self.space.dim, self.space.population, self.space.iterations, rng
        ordered, named = arguments_for(self.function, given)
        with users_code():
            self.function(*ordered, **named)


def arguments_for(function: Any, given: Sequence[Any]) -> tuple[Sequence[Any], dict[str, Any]]:
    """Positional and keyword arguments: keywords if it has ``ARGUMENTS`` in another order."""
    takes = signature_of(function).parameters
    ordered = [name for name, each in takes.items() if each.kind != each.KEYWORD_ONLY]
    if tuple(ordered[: len(ARGUMENTS)]) == ARGUMENTS or not takes.keys() >= set(ARGUMENTS):
        return given, {}
    return (), dict(zip(ARGUMENTS, given, strict=True))


def signature_of(function: Any) -> inspect.Signature:
    """The signature. A partial is rebuilt, since one with a copied name would lose its keywords."""
    if isinstance(function, functools.partial):
        function = functools.partial(function.func, *function.args, **function.keywords)
    return inspect.signature(function)
