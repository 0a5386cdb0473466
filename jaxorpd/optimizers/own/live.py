"""Objects that a Python program passes: a hash of what they will do, and bytes for a worker.

Both come from the objects themselves, since their files may have changed, or never existed.
"""

import dis
import functools
import hashlib
import importlib.util
import io
import random
import sys
import uuid
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, suppress
from importlib.machinery import ModuleSpec
from types import CodeType, FunctionType, ModuleType
from typing import Any

import jax
import numpy as np

from jaxorpd.optimizers.own.authorship import is_users
from jaxorpd.optimizers.own.generators import GLOBAL_GENERATORS
from jaxorpd.support.tracing import is_key

_PLAIN = type(None), bool, int, float, complex, str, bytes
# Random generators are left out of a hash, since their state changes with every run.
_GENERATORS = np.random.Generator, np.random.RandomState, random.Random
_BOOKKEEPING = {"__doc__", "__firstlineno__", "__module__", "__slotnames__", "_abc_impl"}


def digest_of(value: Any) -> str:
    """A hash of an object and of the user's functions and values it refers to, but no comments."""
    return _Contents(value).digest.hexdigest()


def sendable(value: Any) -> bytes:
    """The object pickled for a process that lacks the user's files."""
    import cloudpickle

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, each: Any) -> Any:
            # After `from numpy.random import rand`, a copy of the generator would miss the seed.
            for place, generator in enumerate(GLOBAL_GENERATORS):
                if each is generator:
                    return _global_generator, (place,)
            return super().reducer_override(each)

    with ExitStack() as stack:
        for name in _Contents(value).modules - cloudpickle.list_registry_pickle_by_value():
            cloudpickle.register_pickle_by_value(sys.modules[name])
            stack.callback(cloudpickle.unregister_pickle_by_value, sys.modules[name])
        Pickler(content := io.BytesIO()).dump(value)
        return content.getvalue()


def _global_generator(place: int) -> Any:
    return GLOBAL_GENERATORS[place]


class _Contents:
    def __init__(self, value: Any) -> None:
        self.digest = hashlib.sha256()
        self.modules: set[str] = set()  # the user's modules that the value refers to
        self._visited: dict[int, tuple[int, Any]] = {}  # kept alive, so that no id is reused
        try:
            self._add(value)
        except RecursionError:  # It is too deep to compare, so it equals nothing.
            self._add(uuid.uuid4().hex)

    def _add(self, value: Any) -> None:
        self.digest.update(f"{type(value).__name__}(".encode())
        if isinstance(value, _PLAIN):
            self.digest.update(repr(value).encode())
        elif (is_constant := type(value) in (tuple, frozenset)) or id(value) not in self._visited:
            if not is_constant:  # Whether equal constants are one object differs between processes.
                self._visited[id(value)] = len(self._visited), value
            for part in self._parts(value):
                self._add(part)
        else:
            self.digest.update(f"again {self._visited[id(value)][0]}".encode())
        self.digest.update(b")")

    def _parts(self, value: Any) -> Iterator[Any]:
        if type(value) in (list, tuple):
            yield from value
        elif type(value) in (set, frozenset):
            yield from sorted(value, key=repr)
        elif type(value) is dict:
            yield from value.items()
        elif isinstance(value, CodeType):
            yield from (value.co_code, value.co_names, value.co_varnames, value.co_consts)
        elif isinstance(value, ModuleType):
            if self._note_if_users(value.__name__):
                yield {name: each for name, each in vars(value).items() if name[:2] != "__"}
            else:
                yield value.__name__
        elif isinstance(value, type):
            yield value.__qualname__
            if self._note_if_users(value.__module__):
                yield value.__bases__
                yield {name: each for name, each in vars(value).items() if name not in _BOOKKEEPING}
            else:
                yield value.__module__
        elif isinstance(value, FunctionType):
            yield from self._parts_of_function(value)
        elif not isinstance(value, _GENERATORS):
            yield from _parts_of_instance(value)

    def _parts_of_function(self, function: FunctionType) -> Iterator[Any]:
        yield from (function.__qualname__, vars(function))
        by_user = is_users(function.__code__.co_filename)
        # A library's closure, such as optax.sgd(0.1), holds what the user gave it.
        if by_user or "<locals>" in function.__qualname__:
            for cell in function.__closure__ or ():
                with suppress(ValueError):  # The cell is still empty.
                    yield cell.cell_contents
        if not by_user:
            yield function.__module__
            return
        self._note_if_users(function.__module__)
        yield from (function.__code__, function.__defaults__, function.__kwdefaults__)
        yield from _imported_inside(function.__code__, function.__globals__.get("__package__"))
        names: Mapping[str, Any] = function.__globals__
        yield {name: names[name] for name in _names(function.__code__) if name in names}

    def _note_if_users(self, name: str) -> bool:
        if name == "__main__" or name not in sys.modules:
            return True
        if found := is_users(getattr(sys.modules[name], "__file__", None)):
            self.modules.add(name)
        return found


def _parts_of_instance(value: Any) -> Iterator[Any]:
    yield type(value)
    if isinstance(value, property):
        yield value.fget
    elif isinstance(value, functools.cached_property):
        yield value.func
    elif isinstance(value, functools.partial):
        yield from (value.func, value.args, value.keywords, vars(value))
    elif callable(value) and hasattr(value, "__wrapped__"):  # such as by jax.jit
        yield value.__wrapped__
    elif hasattr(value, "__func__"):
        yield from (value.__func__, getattr(value, "__self__", None))
    elif isinstance(value, jax.Array):
        yield np.asarray(jax.random.key_data(value) if is_key(value) else value)
    else:
        # What cannot be pickled, such as an open file, is known by its type alone.
        with suppress(Exception):
            parts = value.__reduce_ex__(4)
            yield [list(part) if isinstance(part, Iterator) else part for part in parts]


def _imported_inside(code: CodeType, package: str | None) -> Iterator[ModuleType]:
    """The user's modules that a function imports as it runs. No library is imported for this."""
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    for level, names, step in zip(steps, steps[1:], steps[2:], strict=False):
        if step.opname == "IMPORT_NAME":
            with suppress(Exception):  # The run will report a failing import.
                name = importlib.util.resolve_name("." * level.argval + step.argval, package)
                spec = importlib.util.find_spec(name.partition(".")[0])
                if spec and _is_users_module(spec):
                    yield __import__(name, fromlist=names.argval or ["__name__"])
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _imported_inside(constant, package)


def _is_users_module(spec: ModuleSpec) -> bool:
    places = [spec.origin] if spec.has_location else spec.submodule_search_locations or ()
    return any(map(is_users, places))


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
