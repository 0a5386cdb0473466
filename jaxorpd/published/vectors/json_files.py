"""Vectors in JSON, as people write them and as `solve` and `evaluate` do."""

from typing import Any

from jaxorpd.problem.study import Study
from jaxorpd.published.vectors.layout import Block, Entry, unnamed_block
from jaxorpd.published.vectors.names import Names
from jaxorpd.runs.record import FORMAT, VERSION
from jaxorpd.support.errors import InputError, notify
from jaxorpd.support.files import check_format

_LABEL_KEYS = ("label", "name", "id")
_NO_CONTROL_KEYS = (*_LABEL_KEYS, "claimed")


def json_blocks(document: Any, names: Names, source: str) -> list[Block]:
    if isinstance(document, dict) and document.get("format") == FORMAT:
        check_format(document, FORMAT, VERSION, source)
        fingerprint = names.problem.fingerprint if isinstance(names.problem, Study) else None
        if document.get("fingerprint", fingerprint) != fingerprint:
            notify(f"{source} was made with another network or other study settings than these")
    blocks: list[Block] = []
    for number, (label, vector) in enumerate(_vectors(document, names, source), 1):
        block = _block(vector, label, f"vector {number}", names, source)
        if blocks and blocks[-1]._replace(entries=block.entries) == block:  # the same headings
            blocks[-1].entries.extend(block.entries)
        else:
            blocks.append(block)
    return blocks


def _value_of(table: dict[str, Any], *wanted: str) -> Any:
    """The value of the first of these keys, in any letter case, or None."""
    by_folded = {key.casefold(): value for key, value in table.items()}
    return next((by_folded[key] for key in wanted if key in by_folded), None)


def _vectors(document: Any, names: Names, source: str) -> list[tuple[str, Any]]:
    """Each vector with its label or "", whichever of the accepted shapes the document has."""
    if isinstance(document, list):
        is_one = bool(document) and not any(isinstance(each, dict | list) for each in document)
        return [("", each) for each in ([document] if is_one else document)]
    if not isinstance(document, dict):
        raise InputError(f"{source}: expected an object of controls and values, or a list of them")
    if "best" in document and isinstance(document.get("front"), list):
        best, front = document["best"], enumerate(document["front"], 1)
        others = [(f"front {k}", each) for k, each in front if not _same_controls(each, best)]
        return [("best", best), *others]
    if isinstance(listed := _value_of(document, "points", "vectors"), list):
        return [("", each) for each in listed]
    if _value_of(document, "controls", "claimed") is not None or not document:
        return [("", document)]
    if all(isinstance(each, dict) for each in document.values()):
        if any(names.meaning(key).kind == "control" for key in document):
            raise InputError(f"{source}: a control's value must be a number, not an object")
        return list(document.items())
    if all(isinstance(each, list) for each in document.values()) and set(document) != {"switches"}:
        if len(set(map(len, document.values()))) > 1:
            raise InputError(f"{source}: the controls' lists of values differ in length")
        columns = zip(*document.values(), strict=True)
        return [("", dict(zip(document, values, strict=True))) for values in columns]
    return [("", document)]


def _same_controls(first: Any, second: Any) -> bool:
    are_points = isinstance(first, dict) and isinstance(second, dict)
    return are_points and first.get("controls") == second.get("controls")


def _block(vector: Any, label: str, place: str, names: Names, source: str) -> Block:
    given: Any = vector
    claimed: Any = {}
    if isinstance(vector, dict):
        label = label or str(_value_of(vector, *_LABEL_KEYS) or "")
        given = _value_of(vector, "controls")
        if given is None:
            given = {k: v for k, v in vector.items() if k.casefold() not in _NO_CONTROL_KEYS}
            claimed = _value_of(vector, "claimed") or {}
        else:
            claimed = _value_of(vector, "claimed", "objectives") or {}
    if isinstance(given, list):
        return unnamed_block([Entry(label, place, given)], names, source)
    if not isinstance(given, dict) or not isinstance(claimed, dict):
        raise InputError(f"{source}, {place}: expected an object of names and values")
    is_point = _value_of(vector, "controls") is not None
    kinds = {names.meaning(key).kind for key in given}
    # Other keys may stand beside controls, and claims may stand alone, but not under "controls".
    is_strict = is_point or not ("control" in kinds or kinds <= {"objective"})
    for key, value in given.items():
        kind = names.meaning(key).kind
        if is_strict and kind != "control":
            raise names.unknown(key, f"{source}, {place}")
        if kind == "control" and value is None:
            raise InputError(f"{source}, {place}: {key} is null, which is not a finite number")
    pairs = [*given.items(), *claimed.items()]
    entry = Entry(label, place, ["" if value is None else value for _, value in pairs])
    is_our_output = is_point and "violations" in vector
    return Block(source, [key for key, _ in pairs], [""] * len(pairs), [entry], is_our_output)
