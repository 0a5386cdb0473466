"""XLA's own CUDA compiler, which needs no GPU, and counts of what it makes for an A100.

Nothing is run, so there is no time here. JAX has no public way to a compiler without its device,
which is why this module uses private names and stays out of the package.
"""

import functools
import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

# XLA's description of the device, as the text of a GpuTargetConfigProto.
_A100 = {
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "clock_rate_ghz": 1.1105,
    "core_count": 108,
    "cuda_compute_capability": "{ major: 8 }",
    "device_memory_size": 79_050_250_240,
    "fpus_per_core": 64,
    "l2_cache_size": 40 * 2**20,
    "memory_bandwidth": 2039 * 10**9,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "threads_per_warp": 32,
}
_TARGET = {
    "platform_name": '"CUDA"',
    "device_description_str": '"A100 80GB"',
    "dnn_version_info": "{ major: 9 minor: 8 }",
    "runtime_version": "{ major: 12 minor: 9 }",
}
MEMORY = 60 * 2**30  # what JAX takes of that device

# These only name, order or regroup arrays.
_NO_LAUNCH = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast"}
_NO_LAUNCH |= {"add-dependency", "opt-barrier"}
_COMPUTATION = re.compile(r"^(ENTRY )?%(\S+) \([^\n]*\{\n(.*?)^\}", re.MULTILINE | re.DOTALL)
_INSTRUCTION = re.compile(r"%(\S+) = (.*?) ([a-z][\w-]*)\((.*?)\)(.*)")
_NAME = re.compile(r"%([\w.-]+)")


class Loop(NamedTuple):
    trips: int | None  # None if open-ended: the device then waits for the host on every trip
    launches: int  # per trip
    inner: tuple["Loop", ...]

    def __str__(self) -> str:
        inner = f" ({', '.join(map(str, self.inner))})" if self.inner else ""
        return f"{'?' if self.trips is None else self.trips} x {self.launches}{inner}"

    def with_inner(self) -> Iterator["Loop"]:
        yield self
        for loop in self.inner:
            yield from loop.with_inner()


class Work(NamedTuple):
    operations: float  # XLA's count of arithmetic
    bytes: float  # XLA's count, in which a gather or a scatter moves the whole of its array
    touched: float  # the same, with only the rows that they address


class _Instruction(NamedTuple):
    name: str
    shape: str
    kind: str
    operands: list[str]
    attributes: str

    @property
    def trips(self) -> int | None:
        known = re.search(r'"known_trip_count":\{"n":"(\d+)"', self.attributes)
        return int(known[1]) if known else None

    @property
    def runs(self) -> list[str]:
        """The computations that it launches: a loop's body, a callee, or the branches."""
        pattern = {
            "while": r"body=\S+",
            "call": r"to_apply=\S+",
            "conditional": r"branch_computations=\{.*?\}|(?:true|false)_computation=\S+",
        }.get(self.kind)
        return _NAME.findall(" ".join(re.findall(pattern, self.attributes))) if pattern else []

    @property
    def size(self) -> int:
        """Bytes of its result."""
        arrays = re.findall(r"([a-z]+)(\d*)\[([\d,]*)\]", self.shape)
        return sum(
            int(bits or 8) // 8 * math.prod(map(int, re.findall(r"\d+", lengths)))
            for _, bits, lengths in arrays
        )


@dataclass(frozen=True)
class Compiled:
    """A program as XLA leaves it after all its passes.

    In every count, a loop of known length counts that many times, an open-ended loop once, and a
    conditional as its largest branch.
    """

    text: str
    scratch: int  # bytes of the device's memory beside arguments and results

    @property
    def launches(self) -> int:
        """Operations of the optimised program. A long sort is one, though it takes several."""
        return self._launches(self._entry)

    @property
    def loops(self) -> tuple[Loop, ...]:
        """The outermost ones."""
        return self._loops(self._entry)

    @property
    def all_loops(self) -> list[Loop]:
        return [each for loop in self.loops for each in loop.with_inner()]

    @property
    def work(self) -> Work:
        operations, moved, idle = self._work(self._entry)
        return Work(operations, moved, moved - idle)

    def _launches(self, name: str) -> int:
        return sum(
            (step.trips or 1) * max(map(self._launches, step.runs), default=1)
            for step in self._computations[name]
            if step.kind not in _NO_LAUNCH
        )

    def _loops(self, name: str) -> tuple[Loop, ...]:
        found: list[Loop] = []
        for step in self._computations[name]:
            for body in step.runs:
                inner = self._loops(body)
                is_loop = step.kind == "while"
                found += [Loop(step.trips, self._launches(body), inner)] if is_loop else inner
        return tuple(found)

    def _work(self, name: str) -> np.ndarray:
        """XLA counts each body once, so that is taken out and put back as often as it runs."""
        total = self._counted_by_xla(name)
        for step in self._computations[name]:
            if step.runs:
                total -= np.max([self._counted_by_xla(each) for each in step.runs], axis=0)
                total += (step.trips or 1) * np.max([self._work(each) for each in step.runs], 0)
            elif step.kind == "fusion":
                total[2] += self._unaddressed(re.findall(r"calls=%([\w.-]+)", step.attributes)[0])
        return total

    def _counted_by_xla(self, name: str) -> np.ndarray:
        from jaxlib import _hlo, _jax

        parts = (
            f"{'ENTRY ' if found[2] == name else ''}{found[0].removeprefix('ENTRY ')}"
            for found in _COMPUTATION.finditer(self.text)
        )
        text = re.sub(r"stack_frame_id=\d+", "", "\n".join(["HloModule part", *parts]))
        counts = _jax.hlo_module_cost_analysis(
            jax.devices("cpu")[0].client, _hlo.hlo_module_from_text(text)
        )
        operations = counts.get("flops", 0) + counts.get("transcendentals", 0)
        return np.array([operations, counts.get("bytes accessed", 0), 0], float)

    def _unaddressed(self, fusion: str) -> int:
        """The bytes that XLA charges to a fusion for rows that it neither reads nor writes."""
        steps = {step.name: step for step in self._computations[fusion]}

        def moved(step: _Instruction) -> int:
            updates = step.operands[len(step.operands) // 2 + 1 :]
            return step.size if step.kind == "gather" else sum(steps[u].size for u in updates)

        def read(name: str) -> float:
            return sum(
                moved(user)
                if user.kind in ("gather", "scatter") and user.operands[0] == name
                else (read(user.name) if user.kind == "bitcast" else math.inf)
                for user in steps.values()
                if name in user.operands
            )

        unread = [s.size - read(s.name) for s in steps.values() if s.kind == "parameter"]
        unwritten = [s.size - moved(s) for s in steps.values() if s.kind == "scatter"]
        return int(sum(max(size, 0) for size in unread + unwritten))

    @functools.cached_property
    def _computations(self) -> dict[str, list[_Instruction]]:
        return {
            found[2]: [
                _Instruction(name, shape, kind, _NAME.findall(operands), attributes)
                for name, shape, kind, operands, attributes in _INSTRUCTION.findall(found[3])
            ]
            for found in _COMPUTATION.finditer(self.text)
        }

    @property
    def _entry(self) -> str:
        return re.findall(r"^ENTRY %(\S+)", self.text, re.MULTILINE)[0]


def compile_for_cuda(function: Callable[..., Any], *arguments: Any) -> Compiled:
    """``arguments`` are arrays, or their shapes and types."""
    place = jax.sharding.SingleDeviceSharding(_device())
    shapes = jax.tree.map(
        lambda array: jax.ShapeDtypeStruct(array.shape, array.dtype, sharding=place), arguments
    )
    program = jax.jit(function).lower(*shapes).compile()
    return Compiled(program.as_text(), program.memory_analysis().temp_size_in_bytes)


@functools.cache
def _device() -> Any:
    from jax._src import xla_bridge

    jax.devices()  # finds the plugins
    if "cuda" not in xla_bridge._topology_factories:
        raise SystemExit(
            'XLA\'s CUDA compiler is missing. Install it with pip install ".[cuda-compiler]", '
            "and without a GPU set JAX_PLATFORMS=cpu."
        )

    def fields(values: dict[str, object]) -> str:
        return " ".join(f"{name}: {value}" for name, value in values.items())

    target = f"gpu_device_info {{ {fields(_A100)} }} {fields(_TARGET)}"
    topology = xla_bridge._topology_factories["cuda"]("", target_config=target, topology="1x1x1")
    return topology._make_compile_only_devices()[0]
