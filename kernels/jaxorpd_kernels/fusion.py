"""Controls which operations XLA fuses into one kernel, and how it compiles them."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxorpd_kernels import placement

Out = TypeVar("Out")

# XLA's CPU threads only add waiting to small kernels, and to work that is parallel already.
ONE_THREAD: dict[str, Any] = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
# For code on small arrays: a fifth to a half less time to compile, and nearly as quick to run.
QUICK_TO_COMPILE = ONE_THREAD | {
    "xla_backend_optimization_level": 1,
    "xla_cpu_use_fusion_emitters": False,
}
_NARROW = 8  # A CPU's tile of up to this many lanes is left for XLA to fuse.


def materialise(compute: Callable[[], Out], xp: Any = jnp) -> Out:
    """``compute()``, written to memory once instead of being repeated inside each of its users.

    XLA's CPU compiler drops ``optimization_barrier`` before it fuses, but keeps a conditional
    whose predicate came through one.
    """
    if xp is not jnp:
        return compute()
    if placement.accelerator_memory() is not None:
        return lax.optimization_barrier(compute())
    program, like = jax.make_jaxpr(compute, return_shape=True)()

    def run() -> Out:
        leaves = jax.core.eval_jaxpr(program.jaxpr, program.consts)
        return jax.tree.unflatten(jax.tree.structure(like), leaves)

    if program.out_avals[0].shape[-1] <= _NARROW:
        return run()
    return lax.cond(lax.optimization_barrier(True), run, lambda: jax.tree.map(jnp.zeros_like, like))
