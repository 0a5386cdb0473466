"""Interprets the MATLAB statements that define or edit a case, and refuses all others."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxorpd.grid.io.matpower import values as v
from jaxorpd.grid.io.matpower.columns import CONSTANTS, INDEX_FUNCTIONS
from jaxorpd.grid.io.matpower.expressions import CaseLoader, Expressions
from jaxorpd.grid.io.matpower.functions import apply_operator
from jaxorpd.grid.io.matpower.tokens import Tokens
from jaxorpd.grid.io.matpower.values import Budget, ScriptError, Value

_BLOCK_OPENERS = ("if", "for", "parfor", "while", "switch", "try")
_BLOCK_CLOSERS = ("end", "endif", "endfor", "endwhile", "endswitch", "end_try_catch", "endfunction")
_BRANCHES = ("elseif", "else")
_BLOCK_ENDS = (*_BLOCK_CLOSERS, *_BRANCHES)
_JUMPS = ("break", "continue", "return")
_DISPLAY_COMMANDS = ("clc", "close", "format", "disp", "display", "fprintf", "warning")
_SEPARATORS = (";", ",", "\n")
_ASSIGNMENTS = ("=", "+=", "-=", "*=", "/=")  # The compound ones exist only in Octave.
_HEADER = re.compile(r"\s*+(?:function[^\n]*+\s*+)?((?:%[^\n]*+\n){0,200})")


@dataclass(frozen=True)
class CaseData:
    """The fields of a case struct, as yet unchecked."""

    origin: str  # The name of the case in messages.
    fields: dict[str, Any]
    row_lines: dict[str, list[int]] = field(default_factory=dict)  # Each table's line numbers.
    header: tuple[str, ...] = ()  # The opening comment, which holds the data's credits.


def parse_script(
    text: str, origin: str, load: CaseLoader = lambda _: None, budget: Budget | None = None
) -> CaseData:
    tokens = Tokens(text, origin)
    script = _Script(tokens, budget or Budget(), load)
    try:
        script.run()
        fields = script.case()
    except ScriptError as error:
        raise tokens.error(str(error)) from None
    except RecursionError:  # The limit on nesting is for one file, and files load each other.
        raise tokens.error("brackets, blocks and loaded cases are nested too deeply") from None
    header = _HEADER.match(text)
    comment = header[1].split("\n")[:-1] if header else []
    return CaseData(origin, fields, script.row_lines, tuple(comment))


class _Script:
    """The interpreter of one file. It changes no value in place, so variables may share one."""

    def __init__(self, tokens: Tokens, budget: Budget, load: CaseLoader) -> None:
        self.row_lines: dict[str, list[int]] = {}
        self._tokens, self._budget = tokens, budget
        self._variables: dict[str, Any] = {}
        self._expressions = Expressions(tokens, self._variables, budget, load)
        self._outputs = ["mpc"]

    def case(self) -> dict[str, Any]:
        """The struct that the file returns. In case format 1 each table is a separate output."""
        if len(self._outputs) > 1:
            return self._exported({name: self._variables.get(name) for name in self._outputs})
        struct = self._variables.get(self._outputs[0])
        return self._exported(struct) if isinstance(struct, dict) else {}

    def _exported(self, value: Any, depth: int = 0) -> Any:
        """A deep copy in which logical arrays are floats."""
        if isinstance(value, dict):
            v.check_depth(depth, "structs")
            self._budget.spend(100 * len(value))
            return {name: self._exported(each, depth + 1) for name, each in value.items()}
        if not isinstance(value, np.ndarray):
            return value
        self._budget.spend(value.size)
        return v.unwrap_scalar(value.astype(float)) if value.dtype == bool else value.copy()

    def run(self) -> None:
        tokens = self._tokens
        self._skip_separators()
        if tokens.at_word("function"):
            self._function_line()
        if (jump := self._run_block(0)) == "return":
            return
        if jump:
            raise tokens.error(f"{jump} stands outside a loop")
        while tokens.at_word("end", "endfunction"):
            tokens.take()
            self._skip_separators()
        if tokens.next.kind != "end":
            raise tokens.unexpected()

    def _run_block(self, depth: int) -> str:
        """Run to the end of a block. Returns the break, continue or return that cut it short."""
        tokens, jump = self._tokens, ""
        v.check_depth(depth, "blocks")
        while not jump and self._skip_separators() and not tokens.at_word(*_BLOCK_ENDS):
            if tokens.at_word(*_JUMPS):
                jump = tokens.take().text.lower()
            elif tokens.at_word("if"):
                jump = self._run_if(depth + 1)
            elif tokens.at_word("for"):
                jump = self._run_for(depth + 1)
            else:
                self._run_statement()
                self._end_statement()
        return jump

    def _run_if(self, depth: int) -> str:
        tokens, line, jump = self._tokens, self._tokens.line, ""
        while tokens.at_word("if", *_BRANCHES):
            if tokens.take().text.lower() == "else" or self._condition_holds():
                jump = self._run_block(depth)
                break
            self._skip_block(line, *_BRANCHES)
        self._skip_block(line)
        tokens.take()
        return jump

    def _run_for(self, depth: int) -> str:
        tokens, line = self._tokens, self._tokens.line
        tokens.take()
        bracketed, name = tokens.accept("("), tokens.name()
        tokens.expect("=")
        table = v.as_numbers(self._expressions.value())
        if bracketed:
            tokens.expect(")")
        body, jump = tokens.next, ""
        for column in table.T if table.size else ():  # MATLAB loops over the columns.
            tokens.go_back(body)
            self._budget.spend(10)
            self._variables[name] = v.unwrap_scalar(column[:, None])
            if (jump := self._run_block(depth)) in ("break", "return"):
                break
        self._skip_block(line)
        tokens.take()
        return jump if jump == "return" else ""

    def _skip_block(self, line: int, *other_ends: str) -> None:
        """Move to the word that ends the block which began on ``line``."""
        tokens, inner = self._tokens, 0
        while True:
            tokens.skip(lambda token: token.kind == "name")
            if tokens.next.kind == "end":
                raise tokens.error("this block has no end; is the file truncated?", line)
            if not inner and tokens.at_word(*_BLOCK_CLOSERS, *other_ends):
                return
            if tokens.at_word(*_BLOCK_OPENERS):
                inner += 1
            elif tokens.at_word(*_BLOCK_CLOSERS):
                inner -= 1
            tokens.take()

    def _run_statement(self) -> None:
        tokens, first = self._tokens, self._tokens.next
        if tokens.accept("["):
            self._assign_several()
            return
        word = tokens.name().lower()
        is_command = tokens.next.text not in ("=", ".") and first.text not in self._variables
        if is_command and word in ("define_constants", *_DISPLAY_COMMANDS):
            if word == "define_constants":
                self._variables.update(CONSTANTS)
            tokens.skip(lambda token: token.text in _SEPARATORS)
        elif is_command and word == "clear":
            names = []
            while tokens.next.kind == "name":
                names.append(tokens.take().text)
            if names in ([], ["all"]):
                self._variables.clear()
            for name in names:
                self._variables.pop(name, None)
        else:
            tokens.go_back(first)
            self._assign()

    def _function_line(self) -> None:
        tokens = self._tokens
        tokens.take()
        self._outputs = self._name_list() if tokens.accept("[") else [tokens.name()]
        tokens.expect("=")
        # MATLAB calls a function by its file's name, so the name here need not be a valid one.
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

    def _assign_several(self) -> None:
        tokens = self._tokens
        names = self._name_list()
        tokens.expect("=")
        if tokens.at_word("size") and len(names) == 2:
            values = v.as_numbers(self._expressions.value()).ravel().tolist()
            if len(values) != 2:
                raise tokens.error("only size(x) gives two values")
        elif tokens.at_word(*INDEX_FUNCTIONS):
            function = tokens.take().text.lower()
            if tokens.accept("("):
                tokens.expect(")")
            values = [float(column) for column in INDEX_FUNCTIONS[function]]
            if len(names) > len(values):
                raise tokens.error(f"{function} gives {len(values)} values, not {len(names)}")
        else:
            raise tokens.unexpected()
        self._variables.update(zip(names, values, strict=False))

    def _assign(self) -> None:
        tokens, line = self._tokens, self._tokens.line
        path, structs = [tokens.name()], [self._variables]
        while tokens.accept("."):
            v.check_depth(len(path), "structs")
            structs.append(structs[-1].get(path[-1], {}))
            if not isinstance(structs[-1], dict):
                raise tokens.error(f"{path[-1]} is not a struct")
            path.append(tokens.name())
        after_name, old = tokens.next, structs[-1].get(path[-1], np.zeros((0, 0)))
        tokens.skip(lambda token: token.text in (*_SEPARATORS, *_ASSIGNMENTS))
        if tokens.next.kind == "end":
            raise tokens.unexpected()
        if tokens.next.text in _SEPARATORS:
            raise tokens.error(
                f"the statement that begins with {path[0][:40]!r} is not supported; "
                "run the file in MATPOWER and store the result with savecase",
                line,
            )
        tokens.go_back(after_name)
        self._expressions.row_lines = []
        is_indexed = after_name.text in ("(", "{")
        value = self._indexed_assignment(old) if is_indexed else self._right_side(lambda: old)
        self._record_row_lines(path, is_indexed)
        for struct, name in zip(structs[:0:-1], path[:0:-1], strict=True):  # From the innermost.
            self._budget.spend(len(struct))
            value = struct | {name: value}
        self._variables[path[0]] = value

    def _indexed_assignment(self, old: Value) -> Value:
        table = v.as_array(old)
        brackets = "{}" if self._tokens.next.text == "{" else "()"
        place = self._expressions.subscripts(table, brackets)
        value = self._right_side(lambda: v.index(table, place, self._budget))
        cells = v.as_cell(value) if brackets == "{}" else v.as_array(value)
        if cells.shape == (0, 0):
            self.row_lines.clear()
            return v.delete(table, place, self._budget)
        return v.assign(table, place, cells, self._budget)

    def _right_side(self, old_value: Callable[[], Value]) -> Value:
        if self._tokens.next.text not in _ASSIGNMENTS:
            raise self._tokens.unexpected()
        operator, value = self._tokens.take().text[:-1], self._expressions.value()
        return apply_operator(operator, old_value(), value, self._budget) if operator else value

    def _record_row_lines(self, path: list[str], is_indexed: bool) -> None:
        """Record the line of each row of a table of the case, so that errors can name it."""
        if path == self._outputs:
            self.row_lines.clear()
        elif not is_indexed and path[:-1] == (self._outputs if len(self._outputs) == 1 else []):
            self.row_lines[path[-1].lower()] = self._expressions.row_lines

    def _end_statement(self) -> None:
        if self._tokens.next.kind != "end" and not self._tokens.accept(*_SEPARATORS):
            raise self._tokens.unexpected()

    def _skip_separators(self) -> bool:
        """Move to the next statement, and say whether there is one."""
        while self._tokens.accept(*_SEPARATORS):
            pass
        return self._tokens.next.kind != "end"

    def _condition_holds(self) -> bool:
        """As in MATLAB, a matrix is true if it is not empty and has no zero."""
        values = v.as_numbers(self._expressions.value())
        return bool(values.size and values.all())
