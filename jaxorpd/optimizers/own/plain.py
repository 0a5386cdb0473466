"""A user's plain function, which runs on the host and calls ``cost`` itself."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxorpd.optimizers.own.authorship import users_code
from jaxorpd.optimizers.protocol import Searcher


@dataclass(frozen=True, kw_only=True)
class PlainFunction(Searcher):
    name: str
    function: Callable[..., object]  # with its parameters bound
    gives_rows: bool  # a cost has an axis of objectives
    draws_on_host: bool = True

    def call(self, cost: Callable[[Any], Any], rng: np.random.Generator) -> None:
        with users_code():
            self.function(cost, self.space.dim, self.space.population, self.space.iterations, rng)
