"""The tokenizer for `.m` files. It scans on demand, so that rows of numbers can bypass it."""

import re
from collections.abc import Callable
from typing import NamedTuple

from jaxorpd.support.errors import InputError
from jaxorpd.support.text import one_line, plain_punctuation

# Rows of plain numbers do not count, so an 82,000-bus case has only a third as many tokens.
MOST_TOKENS = 1_000_000

_SPACE_OR_COMMENT = re.compile(r"(?:[^\S\n]++|[\u200b\ufeff]|\.\.\.[^\n]*+\n?|[%#][^\n]*+)*+")
_TOKEN = re.compile(
    r"""(?P<number>(?:\d+(?:\.(?!\.\.|[*/^])\d*)?|\.\d+)(?:[eEdD][-+\u2212]?\d+)?)
      | (?P<name>[A-Za-z]\w*)
      | (?P<string>'(?:[^'\n]|'')*+'|"(?:[^"\n]|"")*+"|\u2018[^\u2019\n]*+\u2019)
      | (?P<symbol>\.[*/^']|[-+*/=~!<>]=|&&|\|\||[\s\S])""",
    re.VERBOSE | re.ASCII,
)
_PLAIN_ROW = re.compile(
    r"(?:[-+.0-9eE \t,]{1,9999}+|Inf|NaN){1,99}+(?=[;\n\]%#])(?!\])|[-+.0-9eE \t,]{1,9999}+(?=\])"
)
_ROW_END = re.compile(r"(?:[;\s]++|[%#][^\n]*+)*+")
_BLOCK_COMMENT_MARK = re.compile(r"^[ \t]*+[%#]([{}])[ \t]*+$", re.MULTILINE)
_DEPTH_CHANGE = {"(": 1, "[": 1, "{": 1, ")": -1, "]": -1, "}": -1}


class Token(NamedTuple):
    kind: str  # number, name, string, symbol, or end
    text: str
    start: int
    stop: int
    spaced: bool  # It follows a space, which can separate the elements of a matrix.


class Tokens:
    """A cursor over a file's tokens. ``next`` is the look-ahead, which ``take`` consumes."""

    def __init__(self, text: str, origin: str) -> None:
        self._origin = origin
        self._text = _without_block_comments(text, origin)
        self._count = 0
        self._counted_to, self._line = 0, 1
        self.next = self._scan(0, after_value=False)

    def take(self) -> Token:
        token = self.next
        self._count += 1
        if self._count > MOST_TOKENS:
            raise self.error(f"more than the limit of {MOST_TOKENS:,} names and operators")
        is_value = token.kind in ("name", "number") or token.text in (")", "]", "}", "'")
        self.next = self._scan(token.stop, is_value)
        return token

    def at(self, *symbols: str) -> bool:
        return self.next.kind == "symbol" and self.next.text in symbols

    def at_word(self, *words: str) -> bool:
        return self.next.kind == "name" and self.next.text.lower() in words

    def accept(self, *symbols: str) -> bool:
        if found := self.at(*symbols):
            self.take()
        return found

    def expect(self, symbol: str) -> None:
        if not self.accept(symbol):
            raise self.unexpected()

    def name(self) -> str:
        if self.next.kind != "name":
            raise self.unexpected()
        return self.take().text

    def plain_row(self) -> list[float] | None:
        """Take a whole matrix row at once if it holds only numbers, as nearly all do."""
        if not (row := _PLAIN_ROW.match(self._text, self.next.start)):
            return None
        try:
            cells = [float(cell) for cell in row[0].replace(",", " ").split()]
        except ValueError:
            return None
        self.next = self._scan(_end_of(_ROW_END, self._text, row.end()), after_value=False)
        return cells

    def go_back(self, token: Token) -> None:
        self._line = self.line - self._text.count("\n", token.start, self.next.start)
        self.next, self._counted_to = token, token.start

    def skip(self, until: Callable[[Token], bool]) -> None:
        """Move to the first token outside brackets that meets ``until``, or to the file's end."""
        depth = 0
        while self.next.kind != "end" and (depth or not until(self.next)):
            depth += _DEPTH_CHANGE.get(self.take().text, 0)

    def has_comma_before_closing(self) -> bool:
        start = self.next
        self.skip(lambda token: token.text in (",", ")", "}", "\n"))
        found = self.next.text == ","
        self.go_back(start)
        return found

    def space_follows(self) -> bool:
        return self._text[self.next.stop : self.next.stop + 1].isspace()

    @property
    def line(self) -> int:
        """The line of the next token."""
        self._line += self._text.count("\n", self._counted_to, self.next.start)
        self._counted_to = self.next.start
        return self._line

    def error(self, message: str, line: int | None = None) -> InputError:
        return InputError(f"{self._origin}, line {line or self.line}: {message}")

    def unexpected(self, problem: str = "is not supported here") -> InputError:
        if self.next.kind == "end":
            return self.error("the file ends in the middle of a statement; is it truncated?")
        start = self._text.rfind("\n", 0, self.next.start) + 1
        line = self._text[start : start + 200].partition("\n")[0].strip()
        found = "the line's end" if self.next.text == "\n" else repr(one_line(self.next.text, 30))
        return self.error(f"{found} {problem}: {one_line(line, 80)}")

    def _scan(self, position: int, after_value: bool) -> Token:
        start = _end_of(_SPACE_OR_COMMENT, self._text, position)
        spaced = start > position
        if not (found := _TOKEN.match(self._text, start)):
            return Token("end", "", start, start, spaced)
        if found[0][0] == "'" and after_value and not spaced:  # This quote is a transpose.
            return Token("symbol", "'", start, start + 1, spaced)
        kind = str(found.lastgroup)
        text = found[0] if kind == "string" else plain_punctuation(found[0])
        return Token(kind, text, start, found.end(), spaced)


def _end_of(pattern: re.Pattern[str], text: str, position: int) -> int:
    found = pattern.match(text, position)
    return found.end() if found else position


def _without_block_comments(text: str, origin: str) -> str:
    """Blank the block comments, `%{` to `%}`, which may nest. Line numbers stay as they are."""
    if "%{" not in text and "#{" not in text:
        return text
    kept, depth, cut = [], 0, 0
    for mark in _BLOCK_COMMENT_MARK.finditer(text):
        if mark[1] == "{":
            if depth == 0:
                kept.append(text[cut : mark.start()])
                cut = mark.start()
            depth += 1
        elif depth:
            depth -= 1
            if depth == 0:
                kept.append("\n" * text.count("\n", cut, mark.end()))
                cut = mark.end()
    if depth:
        line = text.count("\n", 0, cut) + 1
        raise InputError(f"{origin}, line {line}: this block comment is never closed")
    return "".join([*kept, text[cut:]])
