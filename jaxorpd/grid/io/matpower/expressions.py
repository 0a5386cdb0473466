"""Evaluates the expressions of a `.m` file."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxorpd.grid.io.matpower import values as v
from jaxorpd.grid.io.matpower.functions import FUNCTIONS, apply_operator, call
from jaxorpd.grid.io.matpower.tokens import Tokens
from jaxorpd.grid.io.matpower.values import Budget, Subscript, Value

_BY_PRECEDENCE = ("||", "&&", "|", "&", "== ~= != < <= > >=", ":", "+ -", "* / .* ./")
_PRECEDENCE = {each: rank for rank, same in enumerate(_BY_PRECEDENCE) for each in same.split()}
# Each prefix operator as a binary one with a constant: -x is x * -1, and ~x is x == 0.
_PREFIXES = {"+": ("*", 1.0), "-": ("*", -1.0), "~": ("==", 0.0), "!": ("==", 0.0)}

# Takes a file's name, and returns the case in it, or None if there is no such file.
CaseLoader = Callable[[str], dict[str, Any] | None]


class Expressions:
    """A recursive-descent evaluator with MATLAB's precedence."""

    def __init__(
        self, tokens: Tokens, variables: dict[str, Any], budget: Budget, load: CaseLoader
    ) -> None:
        self.row_lines: list[int] = []  # The line number of each row of the latest matrix.
        self._tokens, self._variables, self._budget, self._load = tokens, variables, budget, load
        self._in_matrix = [False]  # For the top level, and then for each open bracket.
        self._ends: list[int] = []  # The value of `end` in each open subscript.

    def value(self, lowest_rank: int = 0) -> Value:
        tokens, left = self._tokens, self._signed(self._power)
        while (rank := _PRECEDENCE.get(tokens.next.text, -1)) >= lowest_rank:
            if tokens.at("+", "-") and self._after_space_in_matrix() and not tokens.space_follows():
                break  # `[1 -2]` has two elements, whereas `[1 - 2]` and `[1-2]` have one.
            symbol, right = tokens.take().text, self.value(rank + 1)
            if symbol == ":":
                step, last = (right, self.value(rank + 1)) if tokens.accept(":") else (1.0, right)
                first, step, last = map(v.as_number, (left, step, last))
                left = v.colon_range(first, step, last, self._budget)
            else:
                left = apply_operator(symbol, left, right, self._budget)
        return left

    def subscripts(self, table: np.ndarray, brackets: str = "()") -> list[Subscript]:
        """Read the subscripts into ``table``: `(rows, columns)`, or one linear index."""
        tokens, found = self._tokens, list[Subscript]()
        self._open(brackets[0])
        for end in table.shape if tokens.has_comma_before_closing() else [table.size]:
            if found:
                tokens.expect(",")
            self._ends.append(end)
            found.append(None if tokens.accept(":") else v.as_numbers(self.value()))
            self._ends.pop()
        self._close(brackets[1])
        return found

    def _signed(self, operand: Callable[[], Value]) -> Value:
        signs = []
        while self._tokens.at(*_PREFIXES):
            signs.append(self._tokens.take().text)
        value = operand()
        for sign in reversed(signs):
            symbol, other = _PREFIXES[sign]
            value = apply_operator(symbol, value, other, self._budget)
        return value

    def _power(self) -> Value:
        left = self._operand()
        while self._tokens.at("^", ".^", "'", ".'"):
            symbol = self._tokens.take().text
            if symbol.endswith("'"):
                left = v.unwrap_scalar(v.as_array(left).T)
            else:
                left = apply_operator(symbol, left, self._signed(self._operand), self._budget)
        return left

    def _operand(self) -> Value:
        tokens = self._tokens
        if tokens.next.kind == "number":
            return float(tokens.take().text.lower().replace("d", "e"))
        if tokens.next.kind == "string":
            text = tokens.take().text
            return text[1:-1].replace(text[0] * 2, text[0])
        if tokens.next.kind == "name":
            return self._variable() if tokens.next.text in self._variables else self._call()
        if tokens.at("[", "{"):
            return self._matrix("[", "]") if tokens.at("[") else self._matrix("{", "}")
        self._open("(")
        value = self.value()
        self._close(")")
        return value

    def _variable(self) -> Value:
        tokens = self._tokens
        name = tokens.take().text
        value = self._variables[name]
        while isinstance(value, dict) and tokens.accept("."):
            field = tokens.name()
            if field not in value:
                raise tokens.error(f"{name}.{field} has not been set")
            name, value = f"{name}.{field}", value[field]
        if not self._at_arguments():
            return value
        table = v.as_array(value)
        return v.unwrap_scalar(v.index(table, self.subscripts(table), self._budget))

    def _call(self) -> Value:
        tokens = self._tokens
        name = tokens.next.text
        if name == "end" and self._ends:
            tokens.take()
            return float(self._ends[-1])
        if name.lower() in FUNCTIONS:
            tokens.take()
            return call(name.lower(), self._arguments(), self._budget)
        if name.lower() == "loadcase":
            tokens.take()
            return self._loadcase(self._arguments())
        if (case := self._load(f"{name}.m")) is None:
            raise tokens.unexpected(
                "is no variable, no function that jaxorpd knows, and no case file beside this one"
            )
        tokens.take()
        if self._arguments():
            raise tokens.error(f"the case {name} cannot be given arguments")
        return case

    def _loadcase(self, arguments: list[Value]) -> Value:
        match arguments:
            case [dict() as case]:
                return case
            case [str(name)]:
                if (found := self._load(name)) is None:
                    raise self._tokens.error(f"there is no case {name[:80]!r} beside this file")
                return found
        raise self._tokens.error("loadcase takes one file name")

    def _arguments(self) -> list[Value]:
        arguments: list[Value] = []
        if self._at_arguments():
            self._open("(")
            while not self._tokens.at(")"):
                if arguments:
                    self._tokens.expect(",")
                arguments.append(self.value())
            self._close(")")
        return arguments

    def _matrix(self, opening: str, closing: str) -> np.ndarray:
        tokens, first_line = self._tokens, self._tokens.line
        self._open(opening, is_matrix=True)
        blocks: list[np.ndarray] = []
        lines: list[int] = []
        while not tokens.at(closing):
            if tokens.next.kind == "end":
                place = f"inside the matrix that begins on line {first_line}"
                raise tokens.error(f"the file ends {place}; is it truncated?")
            if tokens.accept(";", "\n"):
                continue
            line = tokens.line
            plain = tokens.plain_row() if opening == "[" else None
            block = np.array([plain]) if plain else self._row(closing)
            if tokens.next.kind == "end" or not block.size:
                continue
            if blocks and (width := blocks[0].shape[1]) != block.shape[1]:
                why = f"this row has {block.shape[1]} values, and the rows above it have {width}"
                raise tokens.error(why, line)
            self._budget.spend(0.1 * block.size + 10)  # The 10 is for the row's own array.
            blocks.append(block)
            lines += [line] * len(block)
        self._close(closing)
        self.row_lines = lines
        matrix = v.concatenate(blocks, 0, self._budget)
        return matrix if opening == "[" else matrix.astype(object)

    def _row(self, closing: str) -> np.ndarray:
        tokens, parts = self._tokens, []
        while not tokens.at(";", "\n", closing) and tokens.next.kind != "end":
            parts.append(v.as_array(self.value()) if closing == "]" else v.as_cell(self.value()))
            ends_element = tokens.next.spaced or tokens.next.kind == "end"
            if not (tokens.accept(",") or ends_element or tokens.at(";", "\n", closing)):
                raise tokens.unexpected()
        return v.concatenate(parts, 1, self._budget)

    def _after_space_in_matrix(self) -> bool:
        return self._in_matrix[-1] and self._tokens.next.spaced

    def _at_arguments(self) -> bool:
        return self._tokens.at("(") and not self._after_space_in_matrix()

    def _open(self, bracket: str, is_matrix: bool = False) -> None:
        v.check_depth(len(self._in_matrix), "brackets")
        self._tokens.expect(bracket)
        self._in_matrix.append(is_matrix)

    def _close(self, bracket: str) -> None:
        self._tokens.expect(bracket)
        self._in_matrix.pop()
