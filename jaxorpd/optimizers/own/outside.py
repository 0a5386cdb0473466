"""An algorithm that is not built in, in any of its forms, with what identifies it."""

import copy
import functools
import inspect
import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from jaxorpd.optimizers import registry
from jaxorpd.optimizers.own.ask_tell import UserAskTell, is_multi_objective
from jaxorpd.optimizers.own.authorship import users_code
from jaxorpd.optimizers.own.evosax_adapter import Evosax, fixed_population, is_strategy
from jaxorpd.optimizers.own.live import digest_of
from jaxorpd.optimizers.own.named import NamedCode
from jaxorpd.optimizers.own.plain import ARGUMENTS, PlainFunction, arguments_for, signature_of
from jaxorpd.optimizers.own.trace_checks import check_tracing
from jaxorpd.optimizers.protocol import Searcher, Space
from jaxorpd.support.errors import InputError, unknown_name

_STEPS = ("init", "ask", "tell")
_RESERVED = ("source", "source_hash")
_HASH_DIGITS = 16
_before_runs: dict[str, str] = {}  # each object's hash before a sweep, by its hash afterwards


@dataclass(frozen=True)
class Outside:
    name: str
    source_hash: str
    code: Any  # the object itself, or `NamedCode`

    @classmethod
    def of(cls, algorithm: Any, folder: Path = Path()) -> "Outside | None":
        """A user's algorithm from an object or from "mine.py:name". None for a built-in's name."""
        if isinstance(algorithm, Outside):
            return algorithm
        if not isinstance(algorithm, str):
            digest = digest_of(algorithm)[:_HASH_DIGITS]
            return cls(name_of(algorithm), _before_runs.get(digest, digest), algorithm)
        if ":" not in algorithm and not algorithm.lower().endswith(".py"):
            return None
        code = NamedCode.read(algorithm, folder)
        return cls(algorithm, code.digest[:_HASH_DIGITS], code)

    def has_run(self) -> None:
        """Keep the object's hash, since what it changed as it ran, such as a log, is no edit."""
        if not isinstance(self.code, NamedCode):
            _before_runs[digest_of(self.code)[:_HASH_DIGITS]] = self.source_hash

    def with_parameters(self, settings: Mapping[str, Any]) -> "Configured":
        algorithm = self.code.load() if isinstance(self.code, NamedCode) else self.code
        if name := next((each for each in _RESERVED if each in settings), None):
            raise InputError(f"the name {name} is taken in results; call the parameter otherwise")
        given = {name: value for name, value in settings.items() if name != "penalty"}
        if is_strategy(algorithm):
            return Configured(self, "strategy", algorithm, given)
        lacking = [step for step in _STEPS if not callable(getattr(algorithm, step, None))]
        is_class = isinstance(algorithm, type)
        if not lacking and is_class and _needs_an_instance(algorithm, given):
            parameters = _parameters(self.name, algorithm, (), settings)
            with users_code():
                made = algorithm(**_to_pass(algorithm, settings))
            return Configured(self, "ask/tell", made, parameters)
        if not lacking:
            if given:
                raise InputError(
                    f"{unknown_name('parameter', next(iter(given)), ['penalty'])} "
                    "To set others, pass the algorithm's class in place of an object."
                )
            # What its init stores on the object must not reach another run.
            copied = algorithm if inspect.ismodule(algorithm) else copy.copy(algorithm)
            return Configured(self, "ask/tell", copied, _attributes(algorithm))
        if is_class or not callable(algorithm):
            raise InputError(
                f"algorithm must be a name, a function of ({', '.join(ARGUMENTS)}), or an object "
                f"with the functions init, ask and tell; {algorithm!r} lacks {', '.join(lacking)}"
            )
        parameters = _parameters(self.name, algorithm, ARGUMENTS, settings)
        return Configured(self, "function", algorithm, parameters)


@dataclass(frozen=True)
class Configured:
    origin: Outside
    form: Literal["strategy", "ask/tell", "function"]
    algorithm: Any
    parameters: dict[str, Any]  # They include `penalty` only if the algorithm takes it.

    @property
    def entry(self) -> registry.Algorithm:
        """The defaults and parameters, as the registry has them for a built-in algorithm."""
        entry = registry.Algorithm(description="", kind="single", parameters=(registry.PENALTY,))
        if self.form == "strategy":
            return replace(entry, population=fixed_population(self.algorithm) or 64, iterations=500)
        several = getattr(self.algorithm, "multi_objective", self.form == "function")
        return replace(entry, kind="multi") if several else entry

    @property
    def recorded(self) -> dict[str, Any]:
        """The parameters and the source, as a result's settings store them."""
        origin = {"source": self.origin.name, "source_hash": self.origin.source_hash}
        return {name: _recorded(value) for name, value in self.parameters.items()} | origin

    def make(self, space: Space, penalty: float) -> Searcher:
        common: dict[str, Any] = {"space": space, "penalty": penalty}
        if self.form == "strategy":
            changes = tuple(self.parameters.items())
            strategy = Evosax(strategy=self.algorithm, changes=changes, **common)
            strategy.check()
            return strategy
        if self.form == "function":
            bound = functools.partial(self.algorithm, **self.parameters)
            rows = space.objectives > 1 or is_multi_objective(self.algorithm)
            return PlainFunction(name=self.origin.name, function=bound, gives_rows=rows, **common)
        method = UserAskTell(algorithm=self.algorithm, **common)
        return replace(method, draws_on_host=check_tracing(method, self.origin.name))


def name_of(algorithm: Any) -> str:
    while isinstance(algorithm, functools.partial) and not hasattr(algorithm, "__name__"):
        algorithm = algorithm.func
    name = getattr(algorithm, "name", None)
    if name is None or inspect.isdatadescriptor(name):
        name = getattr(algorithm, "__name__", type(algorithm).__name__)
    return str(name)


def _needs_an_instance(kind: type, given: Mapping[str, Any]) -> bool:
    """Whether the class must be instantiated. One with only static functions need not be."""
    steps = (inspect.getattr_static(kind, step) for step in _STEPS)
    return bool(given) or not all(isinstance(each, staticmethod | classmethod) for each in steps)


def _to_pass(function: Any, settings: Mapping[str, Any]) -> dict[str, Any]:
    named = signature_of(function).parameters
    return {name: each for name, each in settings.items() if name != "penalty" or name in named}


def _parameters(
    name: str, function: Any, arguments: tuple[str, ...], settings: Mapping[str, Any]
) -> dict[str, Any]:
    """Every keyword of the function: those given, over its defaults."""
    signature, given = signature_of(function), _to_pass(function, settings)
    ordered, by_name = arguments_for(function, arguments) if arguments else ((), {})
    try:
        taken = signature.bind_partial(*ordered, **by_name).arguments
    except TypeError:
        raise InputError(
            f"{name} must take the arguments ({', '.join(arguments)}), but takes {signature}"
        ) from None
    rest = [each for each in signature.parameters.values() if each.name not in taken]
    named = {p.name: p.default for p in rest if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}
    for key in given:
        if key in taken or not (key in named or any(p.kind == p.VAR_KEYWORD for p in rest)):
            raise unknown_name("parameter", key, {**named, "penalty": None})
    for key, value in (named | given).items():
        if value is inspect.Parameter.empty:
            raise InputError(f"{name} needs a value for its parameter {key}")
    return named | given


def _attributes(algorithm: Any) -> dict[str, Any]:
    """The plain values that an object was made with, as far as they can be seen."""
    if isinstance(algorithm, type) or inspect.ismodule(algorithm):
        return {}
    values = getattr(algorithm, "_asdict", lambda: getattr(algorithm, "__dict__", {}))()
    ours = ("name", "multi_objective", "penalty")
    plain = {k: v for k, v in values.items() if isinstance(v, numbers.Real | str) and k not in ours}
    return {name: value for name, value in plain.items() if not name.startswith("_")}


def _recorded(value: Any) -> Any:
    """A parameter as JSON can hold it. Values that differ stay different."""
    if isinstance(value, np.ndarray | np.generic):
        return _recorded(value.tolist())
    if isinstance(value, list | tuple):
        return [_recorded(each) for each in value]
    if isinstance(value, dict):
        return {str(name): _recorded(each) for name, each in value.items()}
    if isinstance(value, float):
        return value if math.isfinite(value) else repr(value)
    if value is None or isinstance(value, int | str):
        return value
    return f"{name_of(value)} {digest_of(value)[:_HASH_DIGITS]}"
