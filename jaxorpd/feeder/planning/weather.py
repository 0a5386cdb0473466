"""Weather samples for the PV units, and the power that a unit gives in them."""

import csv
import io
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxorpd.feeder.settings import PvSettings
from jaxorpd.support.errors import InputError
from jaxorpd.support.text import one_line, plain_punctuation, read_text

CELL_HEATING = 31.25  # kelvin per kW/m2: a nominal operating cell temperature of 45 C
_CLEARNESS = (8.5, 1.5)  # a beta distribution with the mean 0.85
_AIR_MEAN, _AIR_SWING, _AIR_SCATTER = 24.0, 8.0, 5.0  # C
_IRRADIANCE = ("irradiance", "poa_global", "poa", "ghi")
_CELL = ("temp_cell", "cell_temperature")
_AIR = ("temp_air", "air_temperature", "temperature")
_TIME = ("hour", "time", "timestamp", "datetime")

Series = Float[np.ndarray, " sample"]


class Weather(NamedTuple):
    irradiance: Series  # kW/m2
    temperature: Series  # of the cells, in C

    def nominal_first(self) -> "Weather":
        """Put the nominal weather, which is the mean, before the samples if there are several."""
        if len(self.irradiance) == 1:
            return self
        return Weather(*(np.append(series.mean(), series) for series in self))

    def with_sun(self, irradiance: float) -> "Weather":
        """Weather with this irradiance in every sample, and the nominal air temperature."""
        cells = self.temperature[0] + CELL_HEATING * (irradiance - self.irradiance[0])
        return Weather(*(np.full(len(self.irradiance), each) for each in (irradiance, cells)))


def desert_weather(count: int, seed: int) -> Weather:
    """One draw from each of ``count`` equal parts of a hot and mostly clear day."""
    random = np.random.default_rng(seed)
    time = (np.arange(count) + random.random(count)) / count  # from sunrise to sunset
    irradiance = np.sin(np.pi * time) * random.beta(*_CLEARNESS, count)
    air = _AIR_MEAN + _AIR_SWING * np.sin(np.pi * (time - 0.25))
    air += random.normal(0, _AIR_SCATTER, count)
    return Weather(irradiance, air + CELL_HEATING * irradiance)


def recorded_weather(path: Path, count: int, seed: int) -> Weather:
    """One draw from each of ``count`` equal parts of a file's daylight rows, by time of day."""
    text = read_text(path)
    is_epw = path.suffix.lower() == ".epw"
    is_year = is_epw or "Date (MM/DD/YYYY)" in "".join(text.split("\n", 2)[1:2])  # or TMY3
    rows = _read_year(path, text, is_epw) if is_year else _read_table(path, text)
    hour, irradiance, temperature = rows
    daylight = np.flatnonzero(irradiance > 0)
    if not len(daylight):
        raise InputError(f"{path}: there is no row with irradiance above 0")
    ordered = daylight[np.lexsort((irradiance[daylight], hour[daylight]))]
    place = (np.arange(count) + np.random.default_rng(seed).random(count)) / count
    drawn = ordered[(place * len(ordered)).astype(int)]
    return Weather(irradiance[drawn], temperature[drawn])


def pv_output(pv: PvSettings, weather: Weather) -> Series:
    """kW given per kW installed, by the model of OpenDSS's PVSystem."""
    panel = weather.irradiance * _extrapolated(pv.temperature_curve, weather.temperature)
    loading = panel / pv.kva_per_kw
    output = np.minimum(panel * _extrapolated(pv.efficiency_curve, loading), min(1, pv.kva_per_kw))
    return np.where(loading >= pv.cut_in, output, 0.0)


def _extrapolated(curve: Sequence[tuple[float, float]], at: Series) -> Series:
    x, y = np.array(curve).T
    piece = np.clip(np.searchsorted(x, at) - 1, 0, len(x) - 2)
    return y[piece] + (at - x[piece]) * (np.diff(y) / np.diff(x))[piece]


def _read_year(path: Path, text: str, is_epw: bool) -> tuple[Series, Series, Series]:
    """The hour, the horizontal irradiance and the cell temperature from an EPW or TMY3 file."""
    from pvlib import iotools

    try:
        data, _ = (iotools.read_epw if is_epw else iotools.read_tmy3)(io.StringIO(text))
        watts, air = (data[name].to_numpy(float) for name in ("ghi", "temp_air"))
    except (ValueError, KeyError, IndexError, TypeError, AttributeError) as error:
        kind = "an EPW" if is_epw else "a TMY3"
        raise InputError(f"{path}: it cannot be read as {kind} file: {one_line(error)}") from None
    recorded = (watts < 9999) & (np.abs(air) < 99)  # both formats mark a gap with nines
    hour, cells = data.index.hour.to_numpy(float), air + CELL_HEATING * watts / 1e3
    return hour[recorded], watts[recorded] / 1e3, cells[recorded]


def _read_table(path: Path, text: str) -> tuple[Series, Series, Series]:
    """The hour, the irradiance and the cell temperature from a CSV file."""
    lines = plain_punctuation(text).split("\n")
    delimiter = max(",;\t", key=lines[0].count)
    try:
        header, *body = csv.reader(lines, delimiter=delimiter)
    except csv.Error as error:
        raise InputError(f"{path}: it cannot be read as CSV: {error}") from None
    names = [re.sub(r"[(\[].*", "", name).strip().lower().replace(" ", "_") for name in header]
    rows = {number: row for number, row in enumerate(body, 2) if "".join(row).strip()}

    def cells(choices: Sequence[str]) -> list[str]:
        if not (found := [names.index(name) for name in choices if name in names]):
            raise InputError(f"{path}: it needs a column named {' or '.join(choices)}")
        return [row[found[0]] if found[0] < len(row) else "" for row in rows.values()]

    def column(what: str, choices: Sequence[str], least: float, most: float) -> Series:
        values = [_as_float(cell) for cell in cells(choices)]
        for number, cell, value in zip(rows, cells(choices), values, strict=True):
            if not least <= value <= most:
                raise InputError(
                    f"{path}, line {number}: the {what} must be a number from {least} to {most}, "
                    f"not {one_line(cell, 40)!r}"
                )
        return np.array(values)

    irradiance = column("irradiance in W/m2", _IRRADIANCE, -50, 2000)
    if irradiance.max(initial=0) > 2:  # Smaller values are in kW/m2 already.
        irradiance /= 1e3
    temperature = column("temperature in C", _CELL + _AIR, -90, 120)
    temperature += 0 if set(_CELL) & set(names) else CELL_HEATING * irradiance
    times = cells(_TIME) if set(_TIME) & set(names) else [""] * len(rows)
    return np.array([_hour(cell) for cell in times]), irradiance, temperature


def _as_float(cell: str) -> float:
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return np.nan


def _hour(cell: str) -> float:
    """The hour of the day from a number or a time stamp; 0 if it is neither."""
    if clock := re.search(r"(\d\d?):\d\d", cell):
        return float(clock[1])
    return _as_float(cell) % 24 if np.isfinite(_as_float(cell)) else 0.0
