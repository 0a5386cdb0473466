"""The processor, cores and memory that this process may use. Needs no JAX."""

import functools
import os
import platform
from pathlib import Path


def usable_cores() -> int:
    """The cores in this process's affinity, as Slurm or `taskset` set it."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def usable_memory() -> int:
    """Bytes of main memory, or the container's limit if that is less."""
    import psutil

    limit = Path("/sys/fs/cgroup/memory.max")
    text = limit.read_text().strip() if limit.is_file() else ""
    total = psutil.virtual_memory().total
    return min(total, int(text)) if text.isdigit() else total


def processor_name() -> str:
    return _cpu_info("model name") or platform.processor() or platform.machine()


@functools.cache
def processor_features() -> str:
    """The processor with its flags, which differ between virtual machines of the same name."""
    flags = _cpu_info("flags") or _cpu_info("Features") or platform.node()
    return f"{platform.system()} {platform.machine()} {processor_name()} {flags}"


def _cpu_info(key: str) -> str:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.is_file() else []
    return next((line.partition(":")[2].strip() for line in lines if line.startswith(key)), "")
