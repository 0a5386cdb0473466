"""Weather samples, drawn or read from a file."""

from pathlib import Path

import numpy as np
import pvlib
import pytest

from jaxorpd import InputError
from jaxorpd.feeder.planning.weather import CELL_HEATING, desert_weather, recorded_weather

PVLIB_DATA = Path(pvlib.__file__).parent / "data"


def read(folder, text, count=2, name="weather.csv"):
    (folder / name).write_text(text)
    return recorded_weather(folder / name, count, seed=0)


def epw(hours):
    """A day's records, each as (hour, W/m2, air temperature)."""
    head = ["LOCATION,Nowhere,,,made up,0,33.4,-112.0,-7.0,337", *["COMMENTS"] * 7]
    rows = [
        [2001, 6, 1, hour, 60, "?", air, *[0] * 6, watts, *[0] * 21] for hour, watts, air in hours
    ]
    return "\n".join(head + [",".join(map(str, row)) for row in rows]) + "\n"


def test_the_default_day_is_seeded_and_has_the_documented_mean():
    np.testing.assert_array_equal(desert_weather(8, 0), desert_weather(8, 0))
    assert not np.array_equal(desert_weather(8, 0), desert_weather(8, 1))
    assert desert_weather(10_000, 0).irradiance.mean() == pytest.approx(0.85 * 2 / np.pi, rel=0.01)


def test_the_nominal_weather_is_the_mean_of_the_samples():
    for series in desert_weather(8, 0).nominal_first():
        assert (len(series), series[0]) == (9, pytest.approx(series[1:].mean()))


def test_each_part_of_the_day_gives_one_sample(tmp_path):
    rows = [f"2024-06-0{day} {hour}:00,{10 * hour + day},20" for day in (1, 2) for hour in (9, 15)]
    weather = read(tmp_path, "\n".join(["time,ghi,temp_air", "2024-06-01 02:00,0,9", *rows]))
    assert (weather.irradiance // 0.01).tolist() == [9, 15]
    assert weather.temperature == pytest.approx(20 + CELL_HEATING * weather.irradiance)


def test_a_spreadsheets_semicolons_units_and_decimal_commas(tmp_path):
    weather = read(tmp_path, "Irradiance (kW/m2);Cell temperature [C]\n0,8;55,5\n\n", count=1)
    assert np.ravel(weather).tolist() == [0.8, 55.5]


def test_an_epw_file_without_its_night_and_its_gaps(tmp_path):
    text = epw([(3, 0, 18), (9, 400, 25), (12, 9999, 30), (15, 800, 35)])
    weather = read(tmp_path, text, name="site.EPW")
    assert np.ravel(weather).tolist() == [0.4, 0.8, 37.5, 60]


def test_a_tmy3_file_gives_its_daylight_mean():
    path = PVLIB_DATA / "723170TYA.CSV"
    watts = pvlib.iotools.read_tmy3(path)[0]["ghi"]
    mean = recorded_weather(path, 2000, seed=0).irradiance.mean()
    assert 1e3 * mean == pytest.approx(watts[watts > 0].mean(), rel=0.01)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("w.csv", "sun,temp_air\n1,2", "needs a column named irradiance"),
        ("w.csv", "ghi,temp_air\n500,20\ncloudy,20", "line 3.*'cloudy'"),
        ("w.csv", "ghi,temp_air\n500,293", "line 2: the temperature"),
        ("w.csv", "ghi,temp_air\n0,20", "no row with irradiance above 0"),
        ("w.csv", "ghi,temp_air\n", "no row with irradiance above 0"),
        ("w.epw", "not weather", "cannot be read as an EPW file"),
    ],
)
def test_a_bad_file_is_named_with_its_fault(tmp_path, name, text, message):
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        read(tmp_path, text, name=name)
