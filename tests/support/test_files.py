import csv
import io
import json

import numpy as np
import pytest

from jaxorpd import InputError
from jaxorpd.support.files import (
    check_format,
    csv_text,
    json_text,
    parse_json,
    replacing,
    unescape_cell,
    write_atomically,
)


def test_a_failed_write_leaves_the_old_file_and_no_draft(tmp_path):
    path = tmp_path / "kept.txt"
    write_atomically(path, "old")
    with pytest.raises(OSError, match=r"kept\.txt"), replacing(path) as draft:
        draft.write_text("half")
        raise OSError(28, "No space left on device")
    assert [(each.name, each.read_text()) for each in tmp_path.iterdir()] == [("kept.txt", "old")]


@pytest.mark.parametrize("text", ["=1+1", "+a", "-a", "@SUM(A1)", " =1", "\tx", "'=1", "＝1"])
def test_text_that_looks_like_a_formula_is_quoted_and_comes_back(text):
    [[heading], [cell]] = csv.reader(io.StringIO(csv_text({text: [text]})))
    assert heading == cell == f"'{text}"
    assert unescape_cell(cell) == text


def test_csv_keeps_numbers_as_numbers():
    table = {"a": np.array([-0.1 - 0.2, np.nan]), "b": [True, None], "c": [("s1", "s2"), "x,y"]}
    assert csv_text(table).splitlines() == ["a,b,c", "-0.30000000000000004,true,s1 s2", ',,"x,y"']


def test_json_has_null_for_what_it_cannot_hold():
    written = json_text({"a": np.array([1.5, np.inf]), "b": np.float64("nan"), "c": np.int64(2)})
    assert json.loads(written) == {"a": [1.5, None], "b": None, "c": 2}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"a": [1, NaN]}', r"\['a'\]\[1\] is NaN"),
        ('{"a": 1e999}', "not a finite number"),
        ('{"a": 1, "a": 2}', "'a' appears twice"),
        ('{\n"a": 1,', "line 2"),
        pytest.param("[" * 40 + "]" * 40, "32 levels", id="deep"),
        pytest.param("[" * 10**6, "32 levels", id="very deep"),
    ],
)
def test_json_is_read_strictly(text, message):
    with pytest.raises(InputError, match=message):
        parse_json(text, "file")


def test_a_newer_format_is_refused():
    with pytest.raises(InputError, match=r"version 2.*Upgrade"):
        check_format({"format": "kind", "version": 2}, "kind", 1, "file")
