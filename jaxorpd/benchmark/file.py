"""What `jaxorpd bench` measured on one machine, and its JSON file. Reading needs no JAX."""

import statistics
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, Field, PositiveFloat, PositiveInt, ValidationError, computed_field

from jaxorpd.support.errors import InputError
from jaxorpd.support.files import check_format, read_json

FORMAT, VERSION = "jaxorpd-benchmark", 1


class Device(BaseModel):
    kind: str  # cpu or gpu
    name: str
    count: PositiveInt


class Cell(BaseModel):
    """One study at one population on one device."""

    device: Device
    study: str
    buses: int
    controls: int
    task: Literal["evaluate", "run"]  # evaluation alone, or a whole run of the algorithm
    population: PositiveInt


class Measurement(Cell):
    candidates: PositiveInt  # evaluated in each repeat
    seconds: list[PositiveFloat] = Field(min_length=1)  # of each repeat, without compilation
    compile_seconds: float
    peak_memory_bytes: int  # resident in the process on a CPU, in use on the devices on a GPU
    converged_share: float | None = None  # of the candidates, for evaluation alone

    @computed_field  # type: ignore[prop-decorator]
    @property
    def candidates_per_second(self) -> float:
        return self.candidates / statistics.median(self.seconds)

    @computed_field  # type: ignore[prop-decorator]
    @property
    def spread(self) -> float:
        """The slowest repeat less the fastest, as a share of the median."""
        return (max(self.seconds) - min(self.seconds)) / statistics.median(self.seconds)


class Skipped(Cell):
    reason: str


class Benchmark(BaseModel):
    created: str  # ISO 8601
    hardware: dict[str, str | int]
    versions: dict[str, str]
    algorithm: str
    iterations: int
    measurements: list[Measurement]
    skipped: list[Skipped] = []

    def to_dict(self) -> dict[str, Any]:
        return {"format": FORMAT, "version": VERSION, **self.model_dump()}


def read_benchmark(path: Path) -> Benchmark:
    stored = read_json(path)
    check_format(stored, FORMAT, VERSION, path)
    try:
        return Benchmark.model_validate(stored)
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(f"{path}: {'.'.join(map(str, first['loc']))}: {first['msg']}") from None
