"""Compiles in a third of the time, to code that runs several times as long."""

import os
import sys
from contextlib import contextmanager

import jax
import pytest
from jax._src import compiler

from jaxorpd.runs import load
from jaxorpd.support import jax_setup  # noqa: F401

_OPTIONS = {
    "xla_backend_optimization_level": 0,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
}


@contextmanager
def quick_compiling():
    """For this process and those that it starts. The product's own options take precedence."""
    options = {name: value for name, value in _OPTIONS.items() if _is_known(name)}
    flags = [f"--{name}={str(value).lower()}" for name, value in options.items()]
    as_given = compiler.get_compile_options

    def with_options(*arguments, env_options_overrides=None, **others):
        overrides = options | (env_options_overrides or {})
        return as_given(*arguments, env_options_overrides=overrides, **others)

    with pytest.MonkeyPatch.context() as patch:
        # XLA has read the variable here already, but it is also part of the caches' keys.
        patch.setenv("XLA_FLAGS", " ".join([*flags, os.environ.get("XLA_FLAGS", "")]).strip())
        patch.setattr(compiler, "get_compile_options", with_options)
        _forget_compiled_code()
        yield


def _is_known(name):
    """A flag that a later XLA lacks would end the process."""
    try:
        jax.jit(lambda: 0).lower().compile({name: _OPTIONS[name]})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _forget_compiled_code():
    """The two kinds of code may differ in the last bit, so no test may get a mixture."""
    load._cached_built_in.cache_clear()
    if feeders := sys.modules.get("feeders"):
        feeders.study_of.cache_clear()
    jax.clear_caches()
