"""Runs the few statement forms that MATPOWER's own case files use, and refuses any other."""

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxorpd.grid.matpower.columns import INDEX_FUNCTIONS
from jaxorpd.grid.matpower.expressions import DEEPEST_BRACKETS, Expressions
from jaxorpd.grid.matpower.tokens import Tokens

_BLOCK_OPENERS = ("if", "for", "parfor", "while", "switch", "try")
_BLOCK_CLOSERS = ("end", "endif", "endfor", "endwhile", "endswitch", "end_try_catch")
_HEADER = re.compile(r"\s*+(?:function[^\n]*+\s*+)?((?:%[^\n]*+\n){0,200})")


@dataclass(frozen=True)
class CaseData:
    """The fields of a case struct, as yet unchecked."""

    origin: str  # how messages name it
    fields: dict[str, Any]
    row_lines: dict[str, list[int]] = field(default_factory=dict)  # by field, in a `.m` file
    header: tuple[str, ...] = ()  # the opening comment, which holds the data's credits


def parse_script(text: str, origin: str) -> CaseData:
    script = _Script(Tokens(text, origin))
    script.run()
    header = _HEADER.match(text)
    comment = header[1].split("\n")[:-1] if header else []
    return CaseData(origin, script.case(), script.row_lines, tuple(comment))


class _Script:
    def __init__(self, tokens: Tokens) -> None:
        self.row_lines: dict[str, list[int]] = {}
        self._tokens = tokens
        self._variables: dict[str, Any] = {}
        self._expressions = Expressions(tokens, self._variables)
        self._outputs = ["mpc"]

    def case(self) -> dict[str, Any]:
        """The struct that the file returns. Format 1 returns each table by itself."""
        if len(self._outputs) > 1:
            return {name: self._variables.get(name) for name in self._outputs}
        struct = self._variables.get(self._outputs[0])
        return struct if isinstance(struct, dict) else {}

    def run(self) -> None:
        tokens = self._tokens
        self._skip_separators()
        if self._at_word("function"):
            self._function_line()
        while self._skip_separators():
            if self._at_word("return", "end", "endfunction"):
                break
            if self._at_word("if"):
                self._skip_disabled_block()
            elif tokens.accept("["):
                self._bind_column_names()
            else:
                self._assign()
            self._end_statement()
        while self._at_word("return", "end", "endfunction"):
            tokens.take()
            self._skip_separators()
        if tokens.next.kind != "end":
            raise tokens.unexpected()

    def _function_line(self) -> None:
        tokens = self._tokens
        tokens.take()
        self._outputs = self._name_list() if tokens.accept("[") else [tokens.name()]
        tokens.expect("=")
        # MATLAB goes by the file's name, so people write anything here.
        while tokens.next.kind != "end" and tokens.next.text not in ("\n", ";", ",", "("):
            tokens.take()
        if tokens.accept("("):
            while not tokens.accept(")"):
                tokens.name()
                tokens.accept(",")
        self._end_statement()

    def _name_list(self) -> list[str]:
        names: list[str] = []
        while not (names and self._tokens.accept("]")):
            names.append("~" if self._tokens.accept("~") else self._tokens.name())
            self._tokens.accept(",")
        return names

    def _bind_column_names(self) -> None:
        tokens = self._tokens
        names = self._name_list()
        tokens.expect("=")
        if not self._at_word(*INDEX_FUNCTIONS):
            raise tokens.unexpected()
        function = tokens.take().text.lower()
        if tokens.accept("("):
            tokens.expect(")")
        values = INDEX_FUNCTIONS[function]
        if len(names) > len(values):
            raise tokens.error(f"{function} gives {len(values)} values, not {len(names)}")
        self._variables.update(zip(names, map(float, values), strict=False))

    def _assign(self) -> None:
        tokens, line = self._tokens, self._tokens.line
        refusal = tokens.next
        holder, name, depth = self._variables, tokens.name(), 0
        while tokens.accept("."):
            holder = holder.setdefault(name, {})
            depth += 1
            if not isinstance(holder, dict):
                raise tokens.error(f"{name} is not a struct")
            if depth > DEEPEST_BRACKETS:
                raise tokens.error(f"structs nested deeper than the limit of {DEEPEST_BRACKETS}")
            name = tokens.name()
        if tokens.next.text == "(" and name in holder:
            holder[name] = self._with_columns_assigned(holder[name])
        elif tokens.accept("="):
            self._expressions.row_lines = []
            holder[name] = self._expressions.value()
            if depth == (len(self._outputs) == 1):
                self.row_lines[name.lower()] = self._expressions.row_lines
        elif tokens.next.kind == "end":
            raise tokens.unexpected()
        else:
            raise tokens.error(
                f"the statement that begins with {refusal.text[:40]!r} is not supported; "
                "run the file in MATPOWER and store the result with savecase",
                line,
            )

    def _with_columns_assigned(self, table: Any) -> np.ndarray:
        tokens, expressions = self._tokens, self._expressions
        rows, columns = expressions.subscripts(table)
        if not np.array_equal(rows[:, 0], np.arange(len(table))):
            raise tokens.error(
                "only whole columns, as in mpc.bus(:, PD), can be assigned; "
                "change a single value in the matrix itself"
            )
        tokens.expect("=")
        value = expressions.numeric(expressions.value())
        if np.shape(value) not in ((), (len(rows), len(columns))):
            raise tokens.error("the two sides of = differ in size")
        expressions.count_cells(table.size // 10)
        changed = table.copy()  # another variable may hold the same array
        changed[rows, columns] = value
        return changed

    def _skip_disabled_block(self) -> None:
        tokens, line = self._tokens, self._tokens.line
        tokens.take()
        flag = self._expressions.numeric(self._expressions.value())
        if not isinstance(flag, float) or flag != 0:
            raise tokens.error("an if block is supported only when its flag is 0", line)
        self._end_statement()
        blocks, brackets = 1, 0  # inside brackets, `end` is the last index
        while blocks:
            if tokens.next.kind == "end":
                raise tokens.error("this if block has no end; is the file truncated?", line)
            if blocks == 1 and self._at_word("else", "elseif"):
                raise tokens.unexpected()
            if not brackets:
                blocks += self._at_word(*_BLOCK_OPENERS) - self._at_word(*_BLOCK_CLOSERS)
            text = tokens.take().text
            brackets += (text in ("(", "[", "{")) - (text in (")", "]", "}"))

    def _end_statement(self) -> None:
        if self._tokens.next.kind != "end" and not self._tokens.accept(";", ",", "\n"):
            raise self._tokens.unexpected()

    def _skip_separators(self) -> bool:
        """Move to the next statement, and say whether there is one."""
        while self._tokens.accept(";", ",", "\n"):
            pass
        return self._tokens.next.kind != "end"

    def _at_word(self, *words: str) -> bool:
        return self._tokens.next.kind == "name" and self._tokens.next.text.lower() in words
