"""Splits a JAX function into its structure, which is compiled, and its numbers, which are not."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jax.extend import core, random

# Rules for transformations, which no compiled code depends on.
_RULES = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees", "rule", "policy"}


class _Opaque(Exception):
    """The function holds Python code, such as a callback, whose content cannot be compared."""


@dataclass(frozen=True)
class Trace:
    structure: core.Jaxpr  # takes the numbers, and then the leaves of the arguments
    numbers: list[Any]  # every array that the function closed over
    takes: tuple[Any, ...]  # the shapes of its arguments
    gives: Any  # the shapes of its result

    def __call__(self, *leaves: Any) -> Any:
        """Evaluate the traced function, within another that is being traced."""
        results = jax.core.eval_jaxpr(self.structure, self.numbers, *leaves)
        return jax.tree.unflatten(jax.tree.structure(self.gives), results)

    @cached_property
    def digest(self) -> str | None:
        """A hash of the structure, the same in any process, or None if it holds Python code."""
        words: list[str] = []
        try:
            _describe_program(self.structure, words)
        except _Opaque:
            return None
        return hashlib.sha256("\n".join(words).encode()).hexdigest()

    def packed(self) -> "Trace":
        """This trace with one array of numbers per type, since each argument slows a call."""
        numbers = [np.asarray(each) for each in self.numbers]
        flat = {
            kind: np.concatenate([each.ravel() for each in numbers if each.dtype == kind])
            for kind in dict.fromkeys(each.dtype for each in numbers)
        }

        def function(*arguments: Any) -> Any:
            ends, unpacked = dict.fromkeys(flat, 0), []
            for each in numbers:
                start, ends[each.dtype] = ends[each.dtype], ends[each.dtype] + each.size
                part = jax.lax.slice(flat[each.dtype], (start,), (ends[each.dtype],))
                unpacked.append(part.reshape(each.shape))
            return replace(self, numbers=unpacked)(*jax.tree.leaves(arguments))

        return trace(function, *self.takes)

    @property
    def description(self) -> tuple[str, ...]:
        """The structure and the numbers as words to compare. All callbacks count as equal."""
        words: list[str] = []
        _describe_program(self.structure, words, strict=False)
        return *words, *map(_array_word, self.numbers)


def trace(function: Callable[..., Any], *takes: Any) -> Trace:
    """Trace a function. Its arrays become numbers; Python and 0-d numbers stay in the structure."""
    # A new function each time, or JAX would give back an earlier trace of it.
    closed, gives = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*takes)
    return Trace(closed.jaxpr, list(closed.consts), takes, gives)


def is_key(value: Any) -> bool:
    """Whether a value is a JAX random key, or the shape of one. NumPy cannot hold those."""
    return jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key)


def _describe_program(program: core.Jaxpr, words: list[str], strict: bool = True) -> None:
    names: dict[Any, int] = {}

    def defined(variables: Any) -> str:
        for variable in variables:
            names[variable] = len(names)
        return " ".join(_type_word(variable.aval) for variable in variables)

    def used(atoms: Any) -> str:
        return " ".join(
            f"{_type_word(atom.aval)}={_array_word(atom.val)}"
            if isinstance(atom, core.Literal)
            else str(names[atom])
            for atom in atoms
        )

    words.append(f"[ {defined(program.constvars)}; {defined(program.invars)}")
    for step in program.eqns:
        words.append(f"{step.primitive.name} {used(step.invars)} > {defined(step.outvars)}")
        for name in sorted(step.params.keys() - _RULES):
            words.append(name)
            _describe(step.params[name], words, strict)
    words.append(f"] {used(program.outvars)}")


def _describe(value: Any, words: list[str], strict: bool) -> None:
    if isinstance(value, core.ClosedJaxpr):
        _describe_program(value.jaxpr, words, strict)
        words += map(_array_word, value.consts)
    elif isinstance(value, core.Jaxpr):
        _describe_program(value, words, strict)
    elif value is random.threefry_prng_impl:
        words.append("threefry")
    elif isinstance(value, tuple | list):
        words.append(f"({len(value)}")
        for each in value:
            _describe(each, words, strict)
    elif isinstance(value, np.ndarray | jax.Array):
        words.append(_array_word(value))
    else:
        word = repr(value)
        is_code = callable(value) and not isinstance(value, type | jax.sharding.Mesh)
        if not (is_code or " at 0x" in word or "..." in word):
            words.append(word)
        elif strict:
            raise _Opaque


def _type_word(aval: Any) -> str:
    return f"{getattr(aval, 'dtype', aval)!r}{getattr(aval, 'shape', '')}"


def _array_word(value: Any) -> str:
    if is_key(value):
        return f"{value.dtype} {_array_word(jax.random.key_data(value))}"
    array = np.asarray(value)
    content = array.tobytes() if array.size < 2 else hashlib.sha256(array.tobytes()).digest()
    return f"{array.dtype.str}{array.shape}{content.hex()}"
