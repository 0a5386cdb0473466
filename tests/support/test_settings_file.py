import tomllib

import pytest

from jaxorpd.support.errors import InputError
from jaxorpd.support.settings_file import Settings, SettingsFile, quote


class Band(Settings):
    low: float = 0.0
    high: float | None = None


class Example(Settings):
    title: str
    band: Band = Band()
    rows: tuple[Band, ...] = ()


def load(tmp_path, text, **overrides):
    (tmp_path / "a.toml").write_text(text, encoding="utf-8")
    return SettingsFile.read(tmp_path / "a.toml").with_overrides(overrides).validate(Example)


def test_letter_case_typography_and_overrides(tmp_path):
    found = load(tmp_path, "Title = “a”\n[BAND]\nLow = \u22121\nHigh = 1", **{"band.high": 2})
    assert found == Example(title="a", band=Band(low=-1, high=2))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            'title = "a"\n[band]\nlwo = 1',
            r"line 3: band.lwo: unknown key 'lwo'. Did you mean 'low'",
        ),
        ('title = "a"\n[[rows]]\nlow = 1\n[[rows]]\nlow = "x"', r"line 5: rows\[2\].low: .*number"),
        ('title = "a"\nband.low = nan', "line 2: band.low: .*finite"),
        ('title = "a"\nband.high = true', "line 2: band.high: it cannot be true or false"),
        ('title = "a"\nTitle = "b"', "given twice"),
        ("", "title: it is required"),
        ("version = 2\nnew = 1", "line 1: version: format 2 is newer"),
        ("version = true", "whole number"),
        ('title = "a"\nband.low = 0,5', "line 2.*decimals with a point"),
        ('title = "a', "not valid TOML.*line 1"),
        pytest.param("a = " + "[" * 5000, "nested deeper", id="brackets"),
        pytest.param("a = " + "[" * 30 + "]" * 30, "nested deeper", id="arrays"),
        pytest.param("a." * 100_000 + "a = 1", "nested deeper", id="dots"),
    ],
)
def test_an_error_names_the_key_and_its_line(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, text)


def test_a_bad_override_is_not_blamed_on_the_file(tmp_path):
    with pytest.raises(InputError, match=r"^setting band.low: "):
        load(tmp_path, 'title = "a"\nband.low = 1', **{"band.low": "x"})


def test_quoted_text_stays_text():
    text = 'a"\\\n\x7f\x00 = é😀'
    assert tomllib.loads(f"key = {quote(text)}") == {"key": text}
