"""Runs the statements with which a case is written or edited, and refuses any other."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxorpd.grid.io.matpower import values as v
from jaxorpd.grid.io.matpower.columns import CONSTANTS, INDEX_FUNCTIONS
from jaxorpd.grid.io.matpower.expressions import DEEPEST_BRACKETS, CaseLoader, Expressions
from jaxorpd.grid.io.matpower.functions import combine
from jaxorpd.grid.io.matpower.tokens import Tokens
from jaxorpd.grid.io.matpower.values import Budget, ScriptError, Value

_BLOCK_OPENERS = ("if", "for", "parfor", "while", "switch", "try")
_BLOCK_CLOSERS = ("end", "endif", "endfor", "endwhile", "endswitch", "end_try_catch", "endfunction")
_BRANCHES = ("elseif", "else")
_JUMPS = ("break", "continue", "return")
_ONLY_ON_THE_SCREEN = ("clc", "close", "format", "disp", "display", "fprintf", "warning")
_SEPARATORS = (";", ",", "\n")
_ASSIGNMENTS = ("=", "+=", "-=", "*=", "/=")  # all but the first are Octave's
_HEADER = re.compile(r"\s*+(?:function[^\n]*+\s*+)?((?:%[^\n]*+\n){0,200})")


@dataclass(frozen=True)
class CaseData:
    """The fields of a case struct, as yet unchecked."""

    origin: str  # how messages name it
    fields: dict[str, Any]
    row_lines: dict[str, list[int]] = field(default_factory=dict)  # by field, in a `.m` file
    header: tuple[str, ...] = ()  # the opening comment, which holds the data's credits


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
    except RecursionError:  # each of several files may nest up to the limit
        raise tokens.error("brackets, blocks and loaded cases are nested too deeply") from None
    header = _HEADER.match(text)
    comment = header[1].split("\n")[:-1] if header else []
    return CaseData(origin, fields, script.row_lines, tuple(comment))


class _Script:
    """No value is ever changed in place, so variables may share one."""

    def __init__(self, tokens: Tokens, budget: Budget, load: CaseLoader) -> None:
        self.row_lines: dict[str, list[int]] = {}
        self._tokens, self._budget = tokens, budget
        self._variables: dict[str, Any] = {}
        self._expressions = Expressions(tokens, self._variables, budget, load)
        self._outputs = ["mpc"]

    def case(self) -> dict[str, Any]:
        """The struct that the file returns. Format 1 returns each table by itself."""
        if len(self._outputs) > 1:
            return self._stored({name: self._variables.get(name) for name in self._outputs})
        struct = self._variables.get(self._outputs[0])
        return self._stored(struct) if isinstance(struct, dict) else {}

    def _stored(self, value: Any, depth: int = 0) -> Any:
        """A copy in which flags are numbers."""
        if isinstance(value, dict):
            _check_depth(depth, "structs")
            self._budget.spend(100 * len(value))
            return {name: self._stored(each, depth + 1) for name, each in value.items()}
        if not isinstance(value, np.ndarray):
            return value
        self._budget.spend(value.size)
        return v.simplest(value.astype(float)) if value.dtype == bool else value.copy()

    def run(self) -> None:
        tokens = self._tokens
        self._skip_separators()
        if self._at_word("function"):
            self._function_line()
        if jump := self._run_block(0):
            if jump == "return":
                return
            raise tokens.error(f"{jump} stands outside a loop")
        while self._at_word("end", "endfunction"):
            tokens.take()
            self._skip_separators()
        if tokens.next.kind != "end":
            raise tokens.unexpected()

    def _run_block(self, depth: int) -> str:
        """Run up to the word that ends the block, or up to a jump, which is returned."""
        _check_depth(depth, "blocks")
        while self._skip_separators() and not self._at_word(*_BLOCK_CLOSERS, *_BRANCHES):
            if self._at_word(*_JUMPS):
                return self._tokens.take().text.lower()
            if self._at_word("if", "for"):
                block = self._run_if if self._at_word("if") else self._run_for
                if jump := block(depth + 1):
                    return jump
            else:
                self._run_statement()
                self._end_statement()
        return ""

    def _run_if(self, depth: int) -> str:
        tokens, line, jump = self._tokens, self._tokens.line, ""
        while self._at_word("if", *_BRANCHES):
            if tokens.take().text.lower() == "else" or _holds(self._expressions.value()):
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
        for column in table.T if table.size else ():
            tokens.go_back(body)
            self._budget.spend(10)
            self._variables[name] = v.simplest(column[:, None])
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
            if not inner and self._at_word(*_BLOCK_CLOSERS, *other_ends):
                return
            inner += self._at_word(*_BLOCK_OPENERS) - self._at_word(*_BLOCK_CLOSERS)
            tokens.take()

    def _run_statement(self) -> None:
        tokens, first = self._tokens, self._tokens.next
        if tokens.accept("["):
            self._assign_several()
            return
        word = tokens.name().lower()
        if tokens.next.text in ("=", ".") or first.text in self._variables:
            word = ""
        if word in ("define_constants", *_ONLY_ON_THE_SCREEN):
            self._variables.update(CONSTANTS if word == "define_constants" else {})
            tokens.skip(lambda token: token.text in _SEPARATORS)
        elif word == "clear":
            names = []
            while tokens.next.kind == "name":
                names.append(tokens.take().text)
            for name in list(self._variables) if names in ([], ["all"]) else names:
                self._variables.pop(name, None)
        else:
            tokens.go_back(first)
            self._assign()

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

    def _assign_several(self) -> None:
        tokens = self._tokens
        names = self._name_list()
        tokens.expect("=")
        if self._at_word("size") and len(names) == 2:
            shape = v.as_numbers(self._expressions.value()).ravel().tolist()
            if len(shape) != 2:
                raise tokens.error("only size(x) gives two values")
            self._variables.update(zip(names, shape, strict=True))
            return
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
        path, holders = [tokens.name()], [self._variables]
        while tokens.accept("."):
            _check_depth(len(path), "structs")
            holders.append(holders[-1].get(path[-1], {}))
            if not isinstance(holders[-1], dict):
                raise tokens.error(f"{path[-1]} is not a struct")
            path.append(tokens.name())
        after_name, old = tokens.next, holders[-1].get(path[-1], np.zeros((0, 0)))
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
        is_part = after_name.text in ("(", "{")
        value = self._edited(v.as_array(old)) if is_part else self._right_side(lambda: old)
        self._note_lines(path, is_part)
        for holder, name in zip(holders[:0:-1], path[:0:-1], strict=True):
            self._budget.spend(len(holder))
            value = holder | {name: value}
        self._variables[path[0]] = value

    def _edited(self, table: np.ndarray) -> Value:
        brackets = "{}" if self._tokens.next.text == "{" else "()"
        place = self._expressions.subscripts(table, brackets)
        value = self._right_side(lambda: v.picked(table, place, self._budget))
        cells = v.as_cell(value) if brackets == "{}" else v.as_array(value)
        if cells.shape == (0, 0):
            self.row_lines.clear()
            return v.deleted(table, place, self._budget)
        return v.assigned(table, place, cells, self._budget)

    def _right_side(self, present: Callable[[], Value]) -> Value:
        if self._tokens.next.text not in _ASSIGNMENTS:
            raise self._tokens.unexpected()
        operator, value = self._tokens.take().text[:-1], self._expressions.value()
        return combine(operator, present(), value, self._budget) if operator else value

    def _note_lines(self, path: list[str], is_part: bool) -> None:
        """Errors name the line on which a row of the case's tables was written."""
        if path == self._outputs:
            self.row_lines.clear()
        elif not is_part and path[:-1] == (self._outputs if len(self._outputs) == 1 else []):
            self.row_lines[path[-1].lower()] = self._expressions.row_lines

    def _end_statement(self) -> None:
        if self._tokens.next.kind != "end" and not self._tokens.accept(*_SEPARATORS):
            raise self._tokens.unexpected()

    def _skip_separators(self) -> bool:
        """Move to the next statement, and say whether there is one."""
        while self._tokens.accept(*_SEPARATORS):
            pass
        return self._tokens.next.kind != "end"

    def _at_word(self, *words: str) -> bool:
        return self._tokens.next.kind == "name" and self._tokens.next.text.lower() in words


def _holds(condition: Value) -> bool:
    flags = v.as_numbers(condition)
    return bool(flags.size and flags.all())


def _check_depth(depth: int, what: str) -> None:
    if depth > DEEPEST_BRACKETS:
        raise ScriptError(f"{what} nested deeper than the limit of {DEEPEST_BRACKETS}")
