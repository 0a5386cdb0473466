"""The polish's only compiled function, and the record of the best that it has seen.

Compiling costs far more than a polish, so one function of one shape does all the work: it gives
each candidate's rows, and the gradient of a weighted sum of them. A weight on a single row gives a
row of the Jacobian, and a small move gives a column of the Hessian.
"""

import functools
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxorpd.optimizers.polish.rows import Part, Rows, Values
from jaxorpd.problem.base import Problem
from jaxorpd.support.programs import compiled
from jaxorpd.support.tracing import Trace, trace
from jaxorpd_kernels import placement
from jaxorpd_kernels.fusion import QUICK_TO_COMPILE

Places = Float[np.ndarray, "*run control"]  # 0 at a control's lower bound, 1 at its highest value

_WIDTH, _NARROW_WIDTH = 64, 8
_MOST_DENSE_WORK = 6e10  # multiply-adds of one factorisation; about 3,000 buses
_LARGE_WORK = 3e8
_MOST_DENSE_NUMBERS = 3e7  # in one Jacobian
_MOST_FOR_QUICK = 100  # controls and limits: up to here, faster code does not repay its compiling
_NUDGE = 2e-4  # of a range; smaller ones drown in the power flow's own tolerance


class Stopped(Exception):
    """Ctrl-C was pressed."""


class Seen(NamedTuple):
    values: Values  # NaN if not converged
    gradient: Places
    x: Float[np.ndarray, "*run control"]  # in physical units, as really held
    objectives: Float[np.ndarray, "*run objective"]
    violation: Float[np.ndarray, "*run"]  # strict; inf if not converged

    def take(self, index: Any) -> "Seen":
        return Seen._make(field[index] for field in self)

    def join(self, *others: "Seen") -> "Seen":
        return Seen._make(np.concatenate(field) for field in zip(self, *others, strict=True))


class Probe:
    """Evaluates for one run. Every candidate counts as an evaluation, and may become ``best``."""

    def __init__(
        self, problem: Problem, objectives: tuple[str, ...], stop: threading.Event | None = None
    ) -> None:
        self.rows, self._width, self._function = _compiled(
            problem, objectives, placement.devices()[0]
        )
        self.dense = fits_dense_algebra(len(problem.controls), self.rows.count)
        self.gaps = np.maximum(problem.levels - 1, 0)  # between a control's steps; 0 if continuous
        self._lower, self._upper = problem.lower, problem.upper
        self._span = np.where(problem.step > 0, self.gaps * problem.step, self._upper - self._lower)
        categorical = np.array([bool(control.choices) for control in problem.controls])
        self.ordered = (self._span > 0) & ~categorical  # what a gradient can move
        self.ordered_steps = self.ordered & (self.gaps > 0)
        self.dense_work = _dense_work(len(problem.controls), self.rows.count)
        self.evaluations = 0
        self.best: Seen | None = None
        self._stop = stop or threading.Event()
        self.on_iteration: Callable[[], object] = lambda: None

    @property
    def large(self) -> bool:
        """Whether dense algebra takes most of the time, and an iteration takes seconds."""
        return self.dense_work > _LARGE_WORK

    @property
    def size(self) -> int:
        """The evaluations behind one Jacobian and Hessian."""
        return self.rows.count + len(self.gaps)

    def places(self, x: Float[np.ndarray, "*run control"]) -> Places:
        return np.clip((x - self._lower) / np.where(self._span, self._span, np.inf), 0, 1)

    def snap(self, places: Places) -> Places:
        return np.where(self.gaps, np.round(places * self.gaps) / np.maximum(self.gaps, 1), places)

    def __call__(self, places: Places, weights: Values | None = None) -> Seen:
        batch = places.shape[:-1]
        places = places.reshape(-1, places.shape[-1])
        if weights is None:
            weights = np.broadcast_to(0.0, (len(places), self.rows.count))
        weights = weights.reshape(len(places), -1)
        blocks = [
            self._block(places[first : first + self._width], weights[first : first + self._width])
            for first in range(0, len(places), self._width)
        ]
        seen = blocks[0].join(*blocks[1:])
        return Seen._make(field.reshape(batch + field.shape[1:]) for field in seen)

    def derivatives(
        self, places: Places, weights: Values, free: Bool[np.ndarray, " control"]
    ) -> tuple[Float[np.ndarray, "run row free"], Float[np.ndarray, "run free free"]]:
        """The exact Jacobian, and the weighted rows' Hessian from differences of gradients."""
        count, columns = self.rows.count, np.flatnonzero(free)
        nudges = np.where(places[:, free] > 0.5, -_NUDGE, _NUDGE)
        moved = np.repeat(places[:, None], count + len(columns), axis=1)
        moved[:, count + np.arange(len(columns)), columns] += nudges
        asked = np.zeros((*moved.shape[:2], count))
        asked[:, np.arange(count), np.arange(count)] = 1.0
        asked[:, count:] = weights[:, None]
        seen = self(moved, asked)
        jacobian, nudged = np.split(seen.gradient[..., free], [count], axis=1)
        hessian = (nudged - weights[:, None] @ jacobian) / nudges[..., None]
        hessian[np.isnan(seen.values[:, count:, 0])] = 0.0
        return np.ascontiguousarray(jacobian), (hessian + hessian.swapaxes(1, 2)) / 2

    def _block(self, places: Places, weights: Values) -> Seen:
        if self._stop.is_set():
            raise Stopped
        x = np.minimum(self._lower + places * self._span, self._upper)
        filled = np.minimum(np.arange(self._width), len(x) - 1)
        blocks, *rest = self._function(x[filled], weights[filled])
        out = np.concatenate(blocks, axis=1), *rest
        seen = Seen._make(np.asarray(field)[: len(x)] for field in out)
        # The problem's own tolerance would let a point pass that is only very near its steps.
        on_steps = (self.snap(places) == places).all(axis=1)
        seen = seen._replace(
            gradient=seen.gradient * self._span,
            violation=np.where(on_steps, seen.violation, np.inf),
        )
        self.evaluations += len(x)
        leader = seen.take(np.lexsort([seen.objectives[:, 0], seen.violation])[0])
        if self.best is None or _rank(leader) < _rank(self.best):
            self.best = leader
        return seen


def fits_dense_algebra(controls: int, rows: int) -> bool:
    work = _dense_work(controls, rows)
    return work <= _MOST_DENSE_WORK and (rows + controls) * rows <= 2 * _MOST_DENSE_NUMBERS


def _dense_work(controls: int, rows: int) -> float:
    """The multiply-adds of one factorisation in a quadratic programme."""
    return controls**2 * (rows + controls / 3)


def _rank(seen: Seen) -> tuple[float, float]:
    return float(seen.violation), float(seen.objectives[0])


@functools.lru_cache(maxsize=32)
def _compiled(
    problem: Problem, objectives: tuple[str, ...], _device: object
) -> tuple[Rows, int, Any]:
    mixes = [problem.objectives[name].mix or {name: 1.0} for name in objectives]
    parts = tuple(dict.fromkeys(part for mix in mixes for part in mix))
    controls = len(problem.controls)
    reductions = [problem.objectives[part].reduction for part in parts]
    width = _WIDTH if fits_dense_algebra(controls, len(problem.limits.names)) else _NARROW_WIDTH

    def terms_of(x: Float[Array, "pop control"]) -> tuple[list[Array], Any]:
        out = problem.traced(x, tuple(dict.fromkeys([*objectives, *parts])), True)
        if out.terms is None:
            raise TypeError(f"{problem.name} is differentiable, but gives no terms with detail")
        blocks = [out.terms[part] for part in parts]
        blocks = [
            block.sum(axis=1, keepdims=True) if reduction == "sum" or not block.size else block
            for block, reduction in zip(blocks, reductions, strict=True)
        ]
        return [*blocks, x[:, :0] if out.limited is None else out.limited], out

    def tracing() -> Trace:
        x = jax.ShapeDtypeStruct((width, controls), float)
        terms = trace(terms_of, x)
        ends = _ends(terms.gives[0])

        def probe(x: Array, weights: Array) -> tuple[Any, ...]:
            blocks, pull_back, out = jax.vjp(terms, x, has_aux=True)
            costs = jnp.stack([out.objectives[name] for name in objectives], axis=1)
            valid = (out.strict_violation < jnp.inf) & jnp.isfinite(costs).all(axis=1)
            (gradient,) = pull_back(jnp.split(weights, ends[1:-1], axis=1))
            return (
                [jnp.where(valid[:, None], jnp.clip(a, -1e100, 1e100), jnp.nan) for a in blocks],
                jnp.where(jnp.isfinite(gradient), gradient, 0.0),
                x if out.held is None else jnp.where(valid[:, None], out.held, x),
                costs,
                jnp.where(valid, out.strict_violation, jnp.inf),
            )

        return trace(probe, x, jax.ShapeDtypeStruct((width, ends[-1]), float))

    few_calls = len(objectives) == 1 and controls + len(problem.limits.names) <= _MOST_FOR_QUICK
    options = QUICK_TO_COMPILE if few_calls and placement.accelerator_memory() is None else None
    program = compiled(
        tracing, problem.identity and (problem.identity, objectives, "probe"), options
    )
    ends = _ends(program.gives[0])
    rows = Rows(
        tuple(Part(each, slice(*ends[k : k + 2])) for k, each in enumerate(reductions)),
        np.array([[mix.get(part, 0.0) for part in parts] for mix in mixes]),
        problem.limits,
    )
    return rows, width, program


def _ends(blocks: list[Any]) -> list[int]:
    return np.cumsum([0, *(block.shape[1] for block in blocks)]).tolist()
