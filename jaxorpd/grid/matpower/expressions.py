"""Evaluates the right-hand sides in a `.m` file: arithmetic, matrices, cell arrays and columns."""

import math
from array import array
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxorpd.grid.matpower.tokens import Tokens

DEEPEST_BRACKETS = 32
MOST_CELLS = 20_000_000  # written or computed in one file; an 82,000-bus case has 4 million

# A number, text, a 2-D array (of objects for a cell array), or a struct.
Value = float | str | np.ndarray | dict[str, Any]
Numeric = float | np.ndarray

_CONSTANTS = {"inf": math.inf, "nan": math.nan, "pi": math.pi}
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "sqrt": np.sqrt,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
}
_OPERATORS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}


class Expressions:
    """A recursive-descent evaluator with MATLAB's precedence."""

    def __init__(self, tokens: Tokens, variables: dict[str, Any]) -> None:
        self.row_lines: list[int] = []  # where each row of the latest matrix stands
        self._tokens = tokens
        self._variables = variables
        self._brackets: list[str] = []
        self._cells = 0

    def value(self) -> Value:
        left = self._product()
        while self._at("+", "-") and not self._sign_of_next_cell():
            left = self._combine(self._tokens.take().text, left, self._product())
        return left

    def subscripts(self, table: Value) -> tuple[Any, Any]:
        """Read `(rows, columns)`, and give a NumPy index into ``table``."""
        if not isinstance(table, np.ndarray) or table.dtype == object:
            raise self._tokens.error("only a matrix of numbers can be indexed")
        self._open("(")
        rows = self._positions(table.shape[0], "row")
        self._tokens.expect(",")
        columns = self._positions(table.shape[1], "column")
        self._close(")")
        self.count_cells(len(rows) * len(columns))
        return rows[:, None], columns

    def count_cells(self, count: int) -> None:
        self._cells += count
        if self._cells > MOST_CELLS:
            raise self._tokens.error(f"more than the limit of {MOST_CELLS:,} matrix cells")

    def numeric(self, value: Value) -> Numeric:
        if isinstance(value, float):
            return value
        if isinstance(value, np.ndarray) and value.dtype != object:
            return value.item() if value.size == 1 else value
        raise self._tokens.error("a number was expected, not text, a cell array or a struct")

    def _product(self) -> Value:
        left = self._signed(self._power)
        while self._at("*", "/", ".*", "./"):
            left = self._combine(self._tokens.take().text, left, self._signed(self._power))
        return left

    def _signed(self, operand: Callable[[], Value]) -> Value:
        signs = []
        while self._at("+", "-"):
            signs.append(self._tokens.take().text)
        value = operand()
        return self._combine("*", (-1.0) ** signs.count("-"), value) if signs else value

    def _power(self) -> Value:
        left = self._operand()
        while self._at("^", ".^"):
            left = self._combine(self._tokens.take().text, left, self._signed(self._operand))
        return left

    def _operand(self) -> Value:
        tokens = self._tokens
        if tokens.next.kind == "number":
            return float(tokens.take().text.lower().replace("d", "e"))
        if tokens.next.kind == "string":
            text = tokens.take().text
            return text[1:-1].replace(text[0] * 2, text[0])
        if tokens.next.kind == "name":
            return self._named()
        if self._at("["):
            return self._matrix("[", "]")
        if self._at("{"):
            return self._matrix("{", "}")
        return self._bracketed()

    def _bracketed(self) -> Value:
        self._open("(")
        value = self.value()
        self._close(")")
        return value

    def _named(self) -> Value:
        tokens = self._tokens
        name = tokens.next.text
        if name not in self._variables:
            if name.lower() not in _CONSTANTS | _FUNCTIONS:
                raise tokens.unexpected()
            tokens.take()
            if name.lower() in _CONSTANTS:
                return _CONSTANTS[name.lower()]
            return self._real(_FUNCTIONS[name.lower()], self.numeric(self._bracketed()))
        value = self._variables[tokens.take().text]
        while isinstance(value, dict):
            tokens.expect(".")
            field = tokens.name()
            if field not in value:
                raise tokens.error(f"{name}.{field} has not been set")
            name, value = f"{name}.{field}", value[field]
        if self._at("(") and not (self._in_matrix() and tokens.next.spaced):
            return self.numeric(value[self.subscripts(value)])
        return value

    def _positions(self, count: int, what: str) -> np.ndarray:
        if self._tokens.accept(":"):
            return np.arange(count)
        asked = np.ravel(self.numeric(self.value()))
        wrong = asked[(asked < 1) | (asked > count) | (asked != np.floor(asked))]
        if wrong.size:
            raise self._tokens.error(f"there is no {what} {wrong[0]:g} among the matrix's {count}")
        return asked.astype(int) - 1

    def _matrix(self, opening: str, closing: str) -> np.ndarray:
        tokens, is_numeric = self._tokens, opening == "["
        first_line = tokens.line
        self._open(opening)
        cells: Any = array("d") if is_numeric else []
        lines: list[int] = []
        width = 0
        while not self._at(closing):
            if tokens.next.kind == "end":
                raise tokens.error(
                    f"the file ends inside the matrix that begins on line {first_line}; "
                    "is it truncated?"
                )
            if tokens.accept(";", "\n"):
                continue
            line = tokens.line
            row = (is_numeric and tokens.plain_row()) or self._row(closing)
            if tokens.next.kind == "end":
                continue
            if lines and len(row) != width:
                message = f"this row has {len(row)} values, and the rows above it have {width}"
                raise tokens.error(message, line)
            self.count_cells(len(row) + 10)  # a row costs more than its cells
            cells.extend(row)
            lines.append(line)
            width = len(row)
        self._close(closing)
        self.row_lines = lines
        return np.array(cells, float if is_numeric else object).reshape(len(lines), width)

    def _row(self, closing: str) -> list[Any]:
        tokens, row = self._tokens, []
        while not self._at(";", "\n", closing) and tokens.next.kind != "end":
            cell = self.value()
            if closing == "]" or not isinstance(cell, str):
                cell = self.numeric(cell)
            if isinstance(cell, np.ndarray):
                raise tokens.error("a matrix inside a matrix is not supported")
            row.append(cell)
            ends_cell = tokens.next.spaced or tokens.next.kind == "end"
            if not (tokens.accept(",") or ends_cell or self._at(";", "\n", closing)):
                raise tokens.unexpected()
        return row

    def _combine(self, symbol: str, left: Value, right: Value) -> Numeric:
        a, b = self.numeric(left), self.numeric(right)
        algebra = {
            "*": np.ndim(a) and np.ndim(b),
            "/": np.ndim(b),
            "^": np.ndim(a) or np.ndim(b),
        }
        if algebra.get(symbol):
            raise self._tokens.error(f"{symbol} on matrices is not supported; .{symbol} is")
        if np.ndim(a) and np.ndim(b) and np.shape(a) != np.shape(b):
            raise self._tokens.error(f"the two sides of {symbol} differ in size")
        return self._real(_OPERATORS[symbol[-1]], a, b)

    def _real(self, function: Callable[..., Any], *arguments: Numeric) -> Numeric:
        with np.errstate(all="ignore"):
            result = function(*arguments)
        self.count_cells(result.size)
        if np.isnan(result).any() and not any(np.isnan(each).any() for each in arguments):
            raise self._tokens.error("this arithmetic does not give a real number")
        return result if result.ndim else float(result)

    def _at(self, *symbols: str) -> bool:
        return self._tokens.next.kind == "symbol" and self._tokens.next.text in symbols

    def _in_matrix(self) -> bool:
        return self._brackets[-1:] in (["["], ["{"])

    def _sign_of_next_cell(self) -> bool:
        """`[1 -2]` has two cells; `[1 - 2]` and `[1-2]` have one."""
        return self._in_matrix() and self._tokens.next.spaced and not self._tokens.space_follows()

    def _open(self, bracket: str) -> None:
        if len(self._brackets) == DEEPEST_BRACKETS:
            raise self._tokens.error(f"brackets nested deeper than the limit of {DEEPEST_BRACKETS}")
        self._tokens.expect(bracket)
        self._brackets.append(bracket)

    def _close(self, bracket: str) -> None:
        self._tokens.expect(bracket)
        self._brackets.pop()
