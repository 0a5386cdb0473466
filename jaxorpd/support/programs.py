"""Compiles each structure once, for this process and for later ones.

There are two kinds of entry. An executable is found by the structure of a traced function, so
functions that differ only in their numbers share it. A recipe is found by a function's identity,
and holds its numbers and the key of its executable, so that a later process need not even trace.
"""

import functools
import hashlib
import os
import pickle
import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jaxlib
import numpy as np

import jaxorpd_kernels
from jaxorpd.support import cache_folder, jax_setup  # noqa: F401
from jaxorpd.support.hardware import processor_features
from jaxorpd.support.tracing import Trace
from jaxorpd_kernels import placement

_FORMAT = 1  # the version of an executable's entry
_MOST_IN_MEMORY = 128
_SETTINGS_THAT_CHANGE_CODE = (
    "jax_default_matmul_precision",
    "jax_default_prng_impl",
    "jax_disable_most_optimizations",
    "jax_enable_x64",
    "jax_exec_time_optimization_effort",
    "jax_memory_fitting_effort",
    "jax_optimization_level",
    "jax_random_seed_offset",
    "jax_threefry_partitionable",
)

_lock = threading.RLock()
_in_memory: OrderedDict[str | None, Any] = OrderedDict()
_clock = threading.local()


class _Recipe(NamedTuple):
    executable: str | None  # the executable's key
    numbers: list[Any]
    takes: list[tuple[tuple[int, ...], Any]]  # the shape and type of each argument leaf
    gives: Any  # the shapes of the result


class Program:
    """An executable with the numbers of one function. It takes the leaves of the arguments."""

    def __init__(self, executable: Any, recipe: _Recipe) -> None:
        self.executable, self.takes, self.gives = executable, recipe.takes, recipe.gives
        self.tree: Any = jax.tree.structure(recipe.gives)
        with jax.ensure_compile_time_eval():
            self._numbers = jax.device_put(recipe.numbers)

    def __call__(self, *leaves: Any) -> Any:
        return self.tree.unflatten(self.leaves(*leaves))

    def leaves(self, *leaves: Any) -> list[Any]:
        """Call the program, and give the result as a flat list."""
        return self.executable(self._numbers, *leaves)


def compiled(
    tracing: Callable[[], Trace], identity: Any = None, options: Mapping[str, Any] | None = None
) -> Program:
    """The program of a function, from memory, from disk, or newly compiled.

    ``identity`` holds all that the function depends on, beside our source. It is None for a user's
    code, which is traced every time. ``options`` are XLA's, and one that it lacks is left out.
    """
    with _lock, _timed():
        context = _compile_context(), sorted((options or {}).items())
        recipe_key = None if identity is None else _hash("recipe", context, _source(), identity)
        if recipe_key in _in_memory:
            return _keep_in_memory(recipe_key, _in_memory[recipe_key])
        recipe: Any = cache_folder.read(recipe_key) if recipe_key else None
        executable = _loaded(recipe.executable) if recipe else None
        if executable is None:
            traced = tracing()
            key = traced.digest and _hash("executable", context, traced.digest)
            executable = _loaded(key) or _newly_compiled(key, traced, options)
            takes = [(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(traced.takes)]
            gives = jax.tree.map(_shape_of, traced.gives)
            recipe = _Recipe(key, traced.numbers, takes, gives)
            if recipe_key and key:
                on_host = recipe._replace(numbers=jax.device_get(recipe.numbers))
                cache_folder.write(recipe_key, on_host)
        return _keep_in_memory(recipe_key, Program(executable, recipe))


def compile_clock() -> float:
    """The seconds that this thread has spent on tracing, compiling and loading programs."""
    return getattr(_clock, "seconds", 0.0)


@contextmanager
def _timed() -> Iterator[None]:
    began, before = time.perf_counter(), compile_clock()
    try:
        yield
    finally:
        _clock.seconds = before + time.perf_counter() - began


def _shape_of(array: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(array.shape, array.dtype)


def _keep_in_memory(key: str | None, value: Any) -> Any:
    if key is not None:
        _in_memory[key] = value
        _in_memory.move_to_end(key)
        if len(_in_memory) > _MOST_IN_MEMORY:
            _in_memory.popitem(last=False)
    return value


def _loaded(key: str | None) -> Any:
    if key in _in_memory:
        return _keep_in_memory(key, _in_memory[key])
    if key is None or (entry := cache_folder.read(key)) is None:
        return None
    from jax.experimental.serialize_executable import deserialize_and_load

    with suppress(Exception):  # A faulty entry is compiled again, and replaced.
        (content, takes, gives), count = entry
        if b"lapack_" in content:
            # JAX links LAPACK only when it lowers a call to it. Without that, the call would crash.
            from jaxlib import lapack

            lapack.prepare_lapack_call("potrf_ffi", np.float64)
        devices = placement.devices()[:count]
        executable = deserialize_and_load(content, takes, gives, devices[0].client, devices)
        return _keep_in_memory(key, executable)
    return None


def _newly_compiled(key: str | None, traced: Trace, options: Mapping[str, Any] | None) -> Any:
    def program(numbers: list[Any], *leaves: Any) -> list[Any]:
        return jax.core.eval_jaxpr(traced.structure, numbers, *leaves)

    numbers = [_shape_of(variable.aval) for variable in traced.structure.constvars]
    lowered = jax.jit(program).lower(numbers, *jax.tree.leaves(traced.takes))
    with _without_jax_cache():
        try:
            executable: Any = lowered.compile(dict(options or {}))
        except jax.errors.JaxRuntimeError:
            if not options:
                raise
            executable = lowered.compile()
    if key is not None and cache_folder.location():
        from jax.experimental.serialize_executable import serialize

        with suppress(Exception):  # Not every back end can serialise.
            count = len(executable.runtime_executable().local_devices())
            cache_folder.write(key, (serialize(executable), count))
    return _keep_in_memory(key, executable)


@contextmanager
def _without_jax_cache() -> Iterator[None]:
    """Keep JAX from caching this: an executable read from its cache serialises without code."""
    name = "jax_persistent_cache_min_compile_time_secs"
    before = jax.config.values[name]
    jax.config.update(name, float("inf") if cache_folder.location() else before)
    try:
        yield
    finally:
        jax.config.update(name, before)


def _compile_context() -> list[Any]:
    """Everything besides the function itself that decides its machine code."""
    settings, devices = jax.config.values, placement.devices()
    client = devices[0].client
    return [
        *(_FORMAT, jax.__version__, jaxlib.__version__, client.platform, client.platform_version),
        *(processor_features(), devices[0].device_kind, devices[0].id, len(devices)),
        *(placement.accelerator_memory(), os.environ.get("XLA_FLAGS", "")),
        *(repr(settings.get(name)) for name in _SETTINGS_THAT_CHANGE_CODE),
    ]


@functools.cache
def _source() -> str:
    digest = hashlib.sha256(np.__version__.encode())
    for package in (Path(__file__).parents[1], Path(jaxorpd_kernels.__file__).parent):
        for path in sorted(package.rglob("*.py*")):
            if "__pycache__" not in path.parts:
                digest.update(path.read_bytes())
    return digest.hexdigest()


def _hash(kind: str, *parts: Any) -> str:
    return f"{kind}-{hashlib.sha256(repr(parts).encode()).hexdigest()}"


def identity_of(*data: Any) -> str:
    """An exact hash of plain data and arrays, to be part of an ``identity``."""
    return hashlib.sha256(pickle.dumps(data)).hexdigest()
