"""The values of a `.m` file, and MATLAB's rules for indexing, assignment and concatenation."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Int

MOST_CELLS = 20_000_000  # Matrix elements read or computed. An 82,000-bus case has 4 million.
DEEPEST_NESTING = 32

# A number, text, a struct, or a 2-D array: of floats, of booleans, or of objects for a cell array.
Value = float | str | np.ndarray | dict[str, Any]
Subscript = np.ndarray | None  # None is the colon


class ScriptError(Exception):
    """An error in a statement. `parse_script` adds the file and the line."""


class Budget:
    """Counts matrix elements before they are allocated, so that no file can fill the memory."""

    def __init__(self) -> None:
        self._spent = 0.0

    def spend(self, cells: float) -> None:
        self._spent += cells
        if not self._spent <= MOST_CELLS:
            raise ScriptError(f"more than the limit of {MOST_CELLS:,} matrix cells")


def check_depth(depth: int, what: str) -> None:
    if depth > DEEPEST_NESTING:
        raise ScriptError(f"{what} nested deeper than the limit of {DEEPEST_NESTING}")


def as_array(value: Value) -> np.ndarray:
    if isinstance(value, str | dict):
        raise ScriptError("a matrix was expected, not text or a struct")
    return np.atleast_2d(value)


def as_numbers(value: Value) -> np.ndarray:
    if isinstance(value, str | dict) or np.asarray(value).dtype == object:
        raise ScriptError("a number was expected, not text, a cell array or a struct")
    return np.atleast_2d(value)


def as_number(value: Value) -> float:
    if as_numbers(value).size != 1:
        raise ScriptError("one number was expected, not a matrix")
    return float(as_numbers(value).item())


def as_cell(value: Value) -> np.ndarray:
    """A cell array of one cell."""
    return np.array([[value if isinstance(value, str) else as_number(value)]], object)


def unwrap_scalar(array: np.ndarray) -> Value:
    return array.item() if array.size == 1 and array.dtype == float else array


def concatenate(parts: Sequence[np.ndarray], axis: int, budget: Budget) -> np.ndarray:
    parts = [part for part in parts if part.size] or parts[:1]
    if len({part.shape[1 - axis] for part in parts}) > 1:
        raise ScriptError("the parts of this matrix differ in size")
    budget.spend(sum(part.size for part in parts))
    return np.concatenate(parts, axis) if parts else np.zeros((0, 0))


def colon_range(first: float, step: float, last: float, budget: Budget) -> np.ndarray:
    """The row `first:step:last`, with a margin so that round-off cannot lose its last value."""
    count = max(np.floor((last - first) / step + 1e-10) + 1, 0) if step else 0
    budget.spend(count)
    return first + step * np.arange(count)[None]


def index(table: np.ndarray, subscripts: Sequence[Subscript], budget: Budget) -> np.ndarray:
    """The value of `table(subscripts)`. A single subscript counts down the columns."""
    if len(subscripts) == 2:
        rows, columns = _rows_and_columns(table.shape, subscripts)
        budget.spend(len(rows) * len(columns))
        return table[np.ix_(rows, columns)]
    [subscript] = subscripts
    positions = _positions(subscript, table.size, "cell")
    budget.spend(len(positions))
    cells = table.T.flat[positions]
    if subscript is None:
        return cells[:, None]
    if 1 in table.shape and table.size != 1 and 1 in subscript.shape:
        return cells[None] if len(table) == 1 else cells[:, None]
    if subscript.dtype == bool:
        return cells[None] if len(subscript) == 1 else cells[:, None]
    return cells.reshape(subscript.shape, order="F")


def assign(
    table: np.ndarray, subscripts: Sequence[Subscript], value: np.ndarray, budget: Budget
) -> np.ndarray:
    """The table after `table(subscripts) = value`, enlarged if need be. It is always a copy."""
    if table.size and (table.dtype == object) != (value.dtype == object):
        raise ScriptError("one side of = is a cell array, and the other is not")
    if len(subscripts) == 2:
        sizes = value.shape if table.shape == (0, 0) else table.shape
        rows, columns = _rows_and_columns(sizes, subscripts, may_grow=True)
        rows, columns = rows[:, None], columns[None]
        place = (rows.size, columns.size)
        fits = [n for n in place if n != 1] == [n for n in value.shape if n != 1]
    else:
        is_vector = min(table.shape) <= 1
        cells = _positions(subscripts[0], table.size, "cell", may_grow=is_vector)[None]
        if is_vector and len(table) > 1:
            rows, columns = cells, 0 * cells
        else:
            columns, rows = np.divmod(cells, max(len(table), 1))
        place, fits = cells.shape, cells.size == value.size
    if not fits and value.size != 1:
        raise ScriptError("the two sides of = differ in size")
    height = max(len(table), int(rows.max(initial=-1)) + 1)
    width = max(table.shape[1], int(columns.max(initial=-1)) + 1)
    # Cells that are only copied are cheap, so they are charged a hundredth of a new one.
    budget.spend(place[0] * place[1] + height * width - 0.99 * table.size)
    dtype = np.result_type(table, value) if table.size else value.dtype
    changed = np.full((height, width), "" if value.dtype == object else 0, dtype)
    changed[: len(table), : table.shape[1]] = table
    changed[rows, columns] = value.reshape(place, order="F") if fits else value.item()
    return changed


def delete(table: np.ndarray, subscripts: Sequence[Subscript], budget: Budget) -> np.ndarray:
    """The table after `table(subscripts) = []`."""
    budget.spend(table.size / 100)
    if len(subscripts) == 1 and 1 in table.shape:
        subscripts = [None, *subscripts] if len(table) == 1 else [*subscripts, None]
    if len(subscripts) == 2:
        rows, columns = _rows_and_columns(table.shape, subscripts)
        if subscripts[1] is None:
            return np.delete(table, rows, axis=0)
        if subscripts[0] is None:
            return np.delete(table, columns, axis=1)
    raise ScriptError("only whole rows or columns can be deleted")


def _rows_and_columns(
    shape: tuple[int, ...], subscripts: Sequence[Subscript], may_grow: bool = False
) -> list[Int[np.ndarray, " _pick"]]:
    each = zip(subscripts, shape, ("row", "column"), strict=True)
    return [_positions(subscript, count, what, may_grow) for subscript, count, what in each]


def _positions(
    subscript: Subscript, count: int, what: str, may_grow: bool = False
) -> Int[np.ndarray, " pick"]:
    """The zero-based indices that a colon, a logical mask or one-based indices select."""
    if subscript is None:
        return np.arange(count)
    asked = subscript.ravel(order="F")
    asked = np.flatnonzero(asked) + 1 if asked.dtype == bool else asked
    last = MOST_CELLS if may_grow else count
    wrong = asked[(asked < 1) | (asked > last) | (asked != np.floor(asked))]
    if wrong.size:
        raise ScriptError(f"there is no {what} {wrong[0]:g} among the matrix's {count}")
    return asked.astype(int) - 1
