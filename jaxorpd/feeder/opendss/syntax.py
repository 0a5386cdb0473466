"""OpenDSS's command syntax: ``verb name=value value ...``."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

_QUOTED = r""""[^"]*"?|'[^']*'?|\([^)]*\)?|\[[^\]]*\]?|\{[^}]*\}?"""
_WORD = r"(?:[^ \t,=!/]|/(?!/))*"
_TOKEN = re.compile(rf"[ \t]*({_QUOTED}|{_WORD})[ \t]*([,=]?)")
_CLOSERS = dict(zip("\"'([{", "\"')]}", strict=True))


class Argument(NamedTuple):
    name: str  # in lower case; empty if the value goes by its position
    written: str  # the value, with its quotes

    @property
    def value(self) -> str:
        closer = _CLOSERS.get(self.written[:1])
        return self.written[1:].removesuffix(closer) if closer else self.written

    def __str__(self) -> str:
        return f"{self.name}={self.written}" if self.name else self.written


def split(line: str) -> list[Argument]:
    """The arguments of a line. As in OpenDSS, they end at a comment or at an empty value."""
    arguments: list[Argument] = []
    tokens = (match.groups() for match in _TOKEN.finditer(line))
    for token, delimiter in tokens:
        argument = Argument("", token)
        if delimiter == "=":
            argument = Argument(argument.value.lower(), next(tokens, ("", ""))[0])
        if not argument.value:
            break
        arguments.append(argument)
    return arguments


def spelt_out(abbreviation: str, names: Sequence[str]) -> str | None:
    """The name that OpenDSS takes an abbreviation for: itself, or the first that starts so."""
    wanted = abbreviation.lower()
    return wanted if wanted in names else next((n for n in names if n.startswith(wanted)), None)


def fully_named(arguments: Sequence[Argument], names: Sequence[str]) -> list[Argument]:
    """Give each argument its full name. One without a name follows the one before it."""
    named, position = [], -1
    for name, written in arguments:
        if not name:
            position += 1
        elif full := spelt_out(name, names):
            position = names.index(full)
        else:
            position = len(names)
        named.append(Argument(names[position] if position < len(names) else name or "?", written))
    return named


def statements(source: str) -> Iterator[tuple[int, list[Argument]]]:
    """The lines that hold a command, with their numbers."""
    in_comment = False
    for number, line in enumerate(source.split("\n"), 1):
        in_comment = in_comment or line.lstrip().startswith("/*")
        if in_comment:
            in_comment = "*/" not in line
        elif arguments := split(line):
            yield number, arguments
