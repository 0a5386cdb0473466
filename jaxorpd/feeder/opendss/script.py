"""A master file and all that it includes, as one list of commands that is safe to run.

OpenDSS never sees the user's files. It gets the commands that build or solve a circuit, one at a
time, so that nothing is shown, written or started, and the list needs no file when run again.
"""

import math
import re
from contextlib import suppress
from pathlib import Path

import numpy as np

from jaxorpd.feeder.circuit import Script
from jaxorpd.feeder.opendss.engine import FRESH_START, Engine, engine, engine_error, property_names
from jaxorpd.feeder.opendss.syntax import Argument, fully_named, spelt_out, split, statements
from jaxorpd.support.errors import InputError, notify
from jaxorpd.support.text import one_line, read_text

MOST_FILES = 10_000
_TOO_MANY_ROUNDS = 485  # OpenDSS's number for that error
_LONG = 100  # points of a load shape


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


_BUILDING_VERBS = _words(
    "select enable disable reset open close clear calcvoltagebases setkvbase buildy init "
    "allocateloads makebuslist makeposseq reduce reconductor setloadandgenkv reprocessbuses remove"
)
_TIME_SERIES_OPTIONS = _words("mode number stepsize h")
_OUTPUT_OPTIONS = _words(
    "editor datapath tracecontrol demandinterval diverbose log recorder querylog casename "
    "overloadreport voltexceptionreport showexport showreports registryupdate seasonrating "
    "seasonsignal dssvisualizationtool activeactor cpu parallel concatenatereports autobuslist"
)
_PLUG_INS = _words("usermodel shaftmodel dynadll")
_DATA_FILES = _words("csvfile sngfile dblfile pqcsvfile")
# What a data file fills, by class.
_FILLED = {
    "loadshape": ("npts", "hour", "mult", "qmult"),
    "tshape": ("npts", "hour", "temp"),
    "priceshape": ("npts", "hour", "price"),
    "growthshape": ("npts", "year", "mult"),
    "xycurve": ("npts", "xarray", "yarray"),
    "spectrum": ("numharm", "harmonic", "%mag", "angle"),
}
_SAVING_CLASSES = _words("loadshape tshape priceshape monitor energymeter")
# The classes with a property that reads or writes a file, or loads a library.
_GUARDED_CLASSES = {*_FILLED, *_SAVING_CLASSES} | _words(
    "generator pvsystem storage capcontrol regcontrol indmach012 relay"
)
_BUS_XY = ("bus", "x", "y")
_ARRAY_FILE = re.compile(r"\s*(file|sngfile|dblfile)\s*=", re.IGNORECASE)


def read_script(path: Path) -> Script:
    with engine() as dss:
        reader = _Reader(dss)
        reader.include(path)
        if reader.has_placeholder or not dss.Basic.NumCircuits():
            raise InputError(f"{path}: it defines no circuit; give the feeder's master file")
    for remark in reader.remarks:
        notify(f"{path}: {remark}")
    if moved := list(reader.relocated.items()):
        others = f"; {len(moved) - 1} more were found likewise" if len(moved) > 1 else ""
        notify(f"{path}: there is no {one_line(moved[0][0])}, so {moved[0][1]} is read{others}")
    names = reader.bus_names, reader.element_names
    return Script(tuple(reader.commands), *names, reader.shortened, reader.coordinates)


class _Reader:
    def __init__(self, dss: Engine) -> None:
        self.dss = dss
        executive = dss.Executive
        self.verbs = [executive.Command(k + 1).lower() for k in range(executive.NumCommands())]
        self.options = [executive.Option(k + 1).lower() for k in range(executive.NumOptions())]
        self.commands: list[str] = list(FRESH_START)
        self.bus_names: dict[str, str] = {}
        self.element_names: dict[str, str] = {}
        self.shortened: dict[int, str] = {}
        self.coordinates: dict[str, tuple[float, float]] = {}
        self.remarks: dict[str, None] = {}
        self.relocated: dict[str, Path] = {}
        self.variables: dict[str, str] = {}
        self.open_files: list[Path] = []
        self.files_read = 0
        self.folder = Path()
        self.place = ""
        self.in_snapshot_mode = True
        self.has_placeholder = False

    def include(self, path: Path) -> None:
        self.files_read += 1
        if path.resolve() in self.open_files:
            raise self.error(f"{path.name} redirects to itself")
        if self.files_read > MOST_FILES or len(self.open_files) > 50:
            raise self.error("too many redirects")
        self.open_files.append(path.resolve())
        self.folder = path.parent
        for number, arguments in statements(read_text(path, stray_nuls=True)):
            self.place = f"{path}, line {number}"
            try:
                self.execute([self.substituted(each) for each in arguments])
            except engine_error() as error:
                raise self.error(f"OpenDSS rejects it: {Engine.explain(error)}") from None
        self.open_files.pop()
        self.folder = path.parent

    def execute(self, arguments: list[Argument]) -> None:
        for each in arguments:
            if _quoted(each.name) != each.name:  # it would read as several once written out
                raise self.error(f"OpenDSS has no property {one_line(each.name, 40)!r}")
        first, *rest = arguments
        if first.name:  # class.name.property=value, or a property of the active element
            target, _, name = first.name.rpartition(".")
            head = ["Edit", target] if target else ["~"]
            return self.define(head, [Argument(name, first.written), *rest])
        verb = spelt_out(first.value, self.verbs)
        if verb is None:
            raise self.error(f"OpenDSS has no command {one_line(first.value, 40)!r}")
        if verb in ("redirect", "compile"):
            here = self.folder
            self.include(self.existing(rest[0].value if rest else "", ".dss"))
            self.folder = here if verb == "redirect" else self.folder
        elif verb in ("new", "edit", "batchedit") and rest:
            self.define([verb.capitalize(), rest[0].written], rest[1:])
        elif verb in ("more", "m", "~"):
            self.define(["~"], rest)
        elif verb in ("set", "solve"):
            self.configure(verb, fully_named(rest, self.options))
        elif verb == "var":
            self.variables |= {each.name: each.value for each in rest}
        elif verb == "cd" and rest:
            self.move_to(rest[0].value)
        elif verb in ("buscoords", "latlongcoords") and rest:
            self.read_coordinates(rest[0].value, y_first=verb == "latlongcoords")
        elif verb == "setbusxy":
            given = {each.name: each.value for each in fully_named(rest, _BUS_XY)}
            self.locate(*(given.get(name, "") for name in _BUS_XY))
        elif verb in _BUILDING_VERBS or verb == "clearall":
            self.has_placeholder &= not verb.startswith("clear")
            self.run(" ".join([verb.removesuffix("all").capitalize(), *map(str, rest)]))
        elif verb in ("doscmd", "rephase", "distribute", "estimate"):
            self.remarks[f"its {verb} command was not run"] = None
        return None

    def substituted(self, argument: Argument) -> Argument:
        """Replace a variable by its value, so that the script needs no variables."""
        match = re.fullmatch(r"(@[^.^]*)(.*)", argument.value)
        if not match or match[1].lower() not in self.variables:
            return argument
        return Argument(argument.name, _quoted(self.variables[match[1].lower()] + match[2]))

    def configure(self, verb: str, options: list[Argument]) -> None:
        kept = []
        for option in options:
            if option.name == "datapath":
                self.move_to(option.value)
            elif option.name == "mode":
                self.in_snapshot_mode = "snapshot".startswith(option.value.lower())
                if not self.in_snapshot_mode:
                    self.remarks["only its snapshot is studied; other modes were not run"] = None
            if option.name not in _OUTPUT_OPTIONS | _TIME_SERIES_OPTIONS:
                kept.append(self.with_array_file(option))
        if kept:
            self.run(" ".join(["Set", *map(str, kept)]))
        if verb == "solve" and self.in_snapshot_mode:
            self.solve()

    def solve(self) -> None:
        try:
            self.run("Solve")
        except engine_error() as error:
            if error.args[0] != _TOO_MANY_ROUNDS:
                raise
            most = self.dss.Solution.MaxControlIterations()
            raise self.error(
                f"OpenDSS stops after maxcontroliter={most} rounds, with "
                f"{self.dss.moving_controls() or 'a control'} still moving. Raise it with `Set "
                "maxcontroliter=100` before this line, or widen the band of a control that hunts."
            ) from None

    def provide_circuit(self, kind: str) -> None:
        """Make a placeholder circuit for shapes and curves, which cannot be read without one."""
        if kind == "circuit" and self.has_placeholder:
            self.dss.Text.Commands("\n".join(self.commands))  # they start with a Clear
            self.has_placeholder = False
        elif kind in _FILLED and not self.dss.Basic.NumCircuits():
            self.dss.Text.Command("New Circuit.stand_in")
            self.has_placeholder = True

    def define(self, head: list[str], arguments: list[Argument]) -> None:
        target = Argument("", head[-1]).value if len(head) > 1 else ""
        kind, dot, name = target.partition(".")
        kind = kind.lower() if dot else self.dss.ActiveClass.ActiveClassName().lower()
        if head[0] == "New":
            self.element_names.setdefault(target.lower(), name)
        self.provide_circuit(kind)
        self.note_buses(arguments)
        if kind in _GUARDED_CLASSES:
            named = fully_named(arguments, property_names(kind))
            arguments = [each for each in named if self.is_harmless(kind, each)]
        if any(each.name in _DATA_FILES or _ARRAY_FILE.match(each.value) for each in arguments):
            self.run_with_files(kind, head, arguments)
        else:
            self.run(" ".join([*head, *map(str, arguments)]))
        if kind == "loadshape" and head[0] != "Batchedit" and self.dss.LoadShape.Npts() > _LONG:
            self.shortened[len(self.commands) - 1] = " ".join([*head, self.peak_of_shape()])

    def run_with_files(self, kind: str, head: list[str], arguments: list[Argument]) -> None:
        """OpenDSS reads the numbers, and the script keeps them in place of the file's name."""
        located = [str(self.with_array_file(self.with_data_file(each))) for each in arguments]
        self.dss.Text.Command(" ".join([*head, *located]))
        inlined = [text for each in arguments for text in self.read_back(kind, each)]
        self.commands.append(" ".join([*head, *inlined]))

    def peak_of_shape(self) -> str:
        """The active shape cut to its peak, which is all that a snapshot takes from it."""
        shape = self.dss.LoadShape
        active, reactive = np.array(shape.PMult()), np.array(shape.QMult())
        peak = np.abs(active).argmax()
        kvar = f" qmult=[{reactive[peak]:.17g}]" if len(reactive) == shape.Npts() else ""
        return f"npts=1 mult=[{active[peak]:.17g}]{kvar} useactual={shape.UseActual()}"

    def is_harmless(self, kind: str, argument: Argument) -> bool:
        if argument.name in _PLUG_INS and argument.value.lower() != "none":
            raise self.error(f"{argument.name} would load a program library, which is not allowed")
        if argument.name == "action" and kind in _SAVING_CLASSES:
            return argument.value.lower().startswith("n")  # Only `normalize` writes no file.
        return argument.name not in ("debugtrace", "memorymapping")

    def read_back(self, kind: str, argument: Argument) -> list[str]:
        if argument.name in _DATA_FILES:
            names = _FILLED.get(kind, ())
        elif argument.name and _ARRAY_FILE.match(argument.value):
            names = (argument.name,)
        else:
            return [str(self.with_array_file(argument))]
        known = [name.lower() for name in self.dss.Element.AllPropertyNames()]
        values = {name: self.dss.Properties.Value(spelt_out(name, known)) for name in names}
        return [f"{name}={value}" for name, value in values.items() if value]

    def with_data_file(self, argument: Argument) -> Argument:
        if argument.name not in _DATA_FILES:
            return argument
        return Argument(argument.name, _quoted(str(self.existing(argument.value).resolve())))

    def with_array_file(self, argument: Argument) -> Argument:
        if not _ARRAY_FILE.match(argument.value) or not (inner := split(argument.value)):
            return argument
        file = Argument(inner[0].name, _quoted(str(self.existing(inner[0].value).resolve())))
        return Argument(argument.name, _quoted(" ".join(map(str, [file, *inner[1:]]))))

    def note_buses(self, arguments: list[Argument]) -> None:
        for argument in arguments:
            if argument.name in ("bus", "bus1", "bus2", "buses"):
                for spec in argument.value.replace(",", " ").split():
                    bus = spec.strip("\"'").partition(".")[0]
                    self.bus_names.setdefault(bus.lower(), bus)

    def read_coordinates(self, written: str, y_first: bool) -> None:
        """Read bus coordinates. They only serve the map, so a missing file is no error."""
        with suppress(InputError):
            for _, row in statements(read_text(self.existing(written))):
                if len(row) >= 3:
                    bus, first, second = (each.value for each in row[:3])
                    self.locate(bus, *((second, first) if y_first else (first, second)))

    def locate(self, bus: str, x: str, y: str) -> None:
        with suppress(ValueError):  # such as a header
            if math.isfinite(float(x) + float(y)):
                self.coordinates[bus.lower()] = float(x), float(y)

    def move_to(self, written: str) -> None:
        """Change folder, unless it does not exist here, as one on the author's machine."""
        self.folder = _find(self.folder, written) or self.folder

    def existing(self, written: str, suffix: str = "") -> Path:
        for name in (written, written + suffix):
            if (found := _find(self.folder, name)) and found.is_file():
                return found
        for name in (written, written + suffix):
            if found := self.moved(name):
                self.relocated.setdefault(written, found)
                return found
        raise self.error(f"no such file: {one_line(written)}")

    def moved(self, written: str) -> Path | None:
        """Find a file by the longest end of its path on the author's machine that exists here."""
        parts = [part for part in re.split(r"[\\/]", written) if part not in ("", ".", "..")]
        for first in range(len(parts)):
            for folder in (self.folder, self.open_files[0].parent):
                found = _find(folder, "/".join(parts[first:]))
                if found and found.is_file() and found.resolve() not in self.open_files:
                    return found
        return None

    def run(self, command: str) -> None:
        self.dss.Text.Command(command)
        self.commands.append(command)

    def error(self, message: str) -> InputError:
        return InputError(f"{self.place}: {message}")


def _quoted(value: str) -> str:
    if not re.search(r"""[\s,=!"'(\[{]|//""", value):
        return value
    pair = next((pair for pair in ('""', "''", "[]", "{}") if pair[1] not in value), "()")
    return pair[0] + value + pair[1]


def _find(folder: Path, written: str) -> Path | None:
    """A path as Windows would find it: with either slash, and in any letter case."""
    try:
        for part in Path(written.replace("\\", "/")).parts:
            if (folder / part).exists():
                folder /= part
            else:
                folder = min(p for p in folder.iterdir() if p.name.casefold() == part.casefold())
    except (OSError, ValueError):
        return None
    return folder
