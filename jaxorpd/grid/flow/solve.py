"""The ways to solve a grid's candidates: compiled once, inside a user's JAX code, or in NumPy."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxorpd.grid.flow.model import Model
from jaxorpd.grid.flow.quantities import SolvedTile
from jaxorpd.problem.tiles import Tiles
from jaxorpd_kernels.balanced.implicit import differentiable
from jaxorpd_kernels.balanced.solver import STRAGGLER_TILE, Solution, Solver
from jaxorpd_kernels.tiling import CPU_TILE, map_blocks, with_mapped_axis_as_candidates

Out = TypeVar("Out")
Rows = Float[np.ndarray, "pop control"]

_VOLTAGES_AT_ONCE = 2**17  # in NumPy


def compiled_once(
    model: Model, of_tile: Callable[[SolvedTile], Out], identity: Any, width: int
) -> Callable[[Rows], Out]:
    """One program for populations of any size, which solves ``width`` rows at a time.

    Rows that the quick solver gives up on are stragglers. They have a program of their own,
    which many runs never need to compile.
    """

    def solved(quickly: bool, x: Float[Array, "control pop"]) -> tuple[Out, Bool[Array, " pop"]]:
        solver = model.quick_solver if quickly else model.careful_solver
        solution, stragglers = solver.solve_tile(x := model.expanded(x))
        return of_tile(SolvedTile(model, x, solution)), stragglers

    @cache
    def tiles(quickly: bool) -> Tiles[tuple[Out, Any]]:
        shape = model.width, width if quickly else STRAGGLER_TILE
        fewest = model.careful_solver.fewest_shared // (1 if quickly else STRAGGLER_TILE)
        return Tiles(partial(solved, quickly), shape, (identity, quickly), fewest)

    def evaluate(x: Rows) -> Out:
        out, stragglers = tiles(True)(x)
        if stragglers.any():
            again = tiles(False)(x[stragglers])[0]
            for whole, part in zip(jax.tree.leaves(out), jax.tree.leaves(again), strict=True):
                whole[stragglers] = part
        return out

    return evaluate


def traced(
    model: Model,
    solver: Solver,
    of_tile: Callable[[SolvedTile], Out],
    x: Float[Array, "pop control"],
) -> Out:
    """Solve a population of one size as plain JAX code, which works under any transformation."""

    # Reverse mode then stores only the solution, and works on one tile at a time.
    @partial(jax.checkpoint, prevent_cse=False)
    def finish(tile: tuple[Array, Solution]) -> Out:
        x, solution = tile
        voltage, surplus = differentiable(solver, x, solution)
        return of_tile(SolvedTile(model, x, solution._replace(voltage=voltage, surplus=surplus)))

    solve = with_mapped_axis_as_candidates(solver.solve, *solver.tiling())

    def of_block(tiles: Float[Array, "tiles control pop"]) -> Out:
        return lax.map(finish, (tiles, solve(lax.stop_gradient(tiles))))

    return map_blocks(of_block, model.expanded(x.T).T, *solver.tiling())


def in_numpy(model: Model, of_tile: Callable[[SolvedTile], Out], x: Rows) -> Out:
    """Solve a few rows by plain Newton from the stored voltages, with nothing compiled."""
    width = int(np.clip(_VOLTAGES_AT_ONCE // len(model.network.nodes.kind), 1, CPU_TILE))
    parts = []
    with np.errstate(all="ignore"):  # a candidate may diverge
        for first in range(0, len(x), width):
            tile = model.expanded(np.ascontiguousarray(x[first : first + width].T))
            parts.append(of_tile(SolvedTile(model, tile, model.careful_solver.solve_tile(tile)[0])))
    return jax.tree.map(lambda *each: np.moveaxis(np.concatenate(each, axis=-1), -1, 0), *parts)
