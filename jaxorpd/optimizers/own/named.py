"""Code that is named as ``mine.py:name`` or ``package.module:name``.

The user's files are read once, and run from that text wherever the run is done. They are imported
under a package named after their hash, so edited code never meets an earlier copy of itself.
"""

import ast
import builtins
import functools
import hashlib
import importlib
import importlib.abc
import importlib.util
import linecache
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from jaxorpd.optimizers.own.authorship import is_users, users_code
from jaxorpd.support.errors import InputError, unknown_name
from jaxorpd.support.text import read_text

_PREFIX = "_own_"
_OURS = "jaxorpd", "jaxorpd_kernels"  # never the user's code, even if a clone lies in their folder


class _File(NamedTuple):
    path: str
    text: str
    is_package: bool = False


@dataclass(frozen=True)
class NamedCode:
    module: str
    attribute: str
    files: Mapping[str, _File]  # the user's own, by module; none for an installed package

    @classmethod
    def read(cls, name: str, folder: Path) -> "NamedCode":
        """Read the named code. A file is relative to ``folder``, as a module may be too."""
        module, _, attribute = name.rpartition(":")
        is_file = module.lower().endswith(".py")
        if not (_is_dotted(attribute) and (is_file or _is_dotted(module))):
            raise InputError(f"name code as mine.py:name or package.module:name, not {name!r}")
        importlib.invalidate_caches()
        files: dict[str, _File] = {}
        if is_file:
            path = (folder / Path(module.replace("\\", "/")).expanduser()).absolute()
            module, folder = path.stem.replace(".", "_"), path.parent
            # A file named after the library that it uses, such as pymoo.py, must not hide it.
            if _is_installed(module):
                module += "_"
            files[module] = _File(str(path), read_text(path))
        _gather([module], files, [str(folder.absolute()), *sys.path])
        if any("sys.path" in file.text for file in files.values()):
            cls(module, attribute, dict(files))._import()  # to learn which folders it adds
            _gather([module], files, [str(folder.absolute()), *sys.path])
        return cls(module, attribute, files)

    @functools.cached_property
    def digest(self) -> str:
        texts = sorted((name, file.text) for name, file in self.files.items())
        if not texts:
            file = getattr(self._import(), "__file__", None)
            texts = [(self.module, Path(file).read_bytes().hex() if file else "")]
        return hashlib.sha256(repr(texts).encode()).hexdigest()

    def load(self) -> Any:
        found = self._import()
        for part in self.attribute.split("."):
            if not hasattr(found, part):
                home = getattr(found, "__name__", "")
                defined = [
                    name
                    for name, each in vars(found).items()
                    if callable(each) and getattr(each, "__module__", "").startswith(home)
                ]
                raise unknown_name("function or class", part, defined)
            found = getattr(found, part)
        return found

    def _import(self) -> ModuleType:
        package = _installed_package(self) + "." if self.files else ""
        try:
            with users_code():
                return importlib.import_module(package + self.module)
        except ModuleNotFoundError as error:
            if not f"{package}{self.module}.".startswith(f"{error.name}."):
                raise
            hint = "" if "." in self.module else f" To name a file, write {self.module}.py."
            raise InputError(f"there is no module {self.module}.{hint}") from None


def _is_dotted(name: str) -> bool:
    return all(map(str.isidentifier, name.split(".")))


def _is_installed(name: str) -> bool:
    spec = PathFinder.find_spec(name)
    is_library = bool(spec and spec.origin and not is_users(spec.origin))
    return is_library or name in sys.stdlib_module_names


def _gather(wanted: list[str], files: dict[str, _File], folders: Sequence[str]) -> None:
    """Add the user's modules among those wanted, and all of the user's that they import."""
    seen = set()
    while wanted:
        if (name := wanted.pop()) in seen:
            continue
        seen.add(name)
        if file := _found(name, files, folders):
            wanted += _imports(name, file)
        if "." in name:
            wanted.append(name.rpartition(".")[0])


def _found(name: str, files: dict[str, _File], folders: Sequence[str]) -> _File | None:
    if name in files or name in sys.builtin_module_names or name in _OURS:
        return files.get(name)
    parent, _, last = name.rpartition(".")
    if parent:
        package = _found(parent, files, folders)
        if not (package and package.is_package):
            return None
        folders = [str(Path(package.path).parent)]
    if (spec := PathFinder.find_spec(last, folders)) is None:
        return None
    inside = list(spec.submodule_search_locations or ())
    path = spec.origin or str(Path(inside[0], "__init__.py"))
    # An editable install has no entry on the path, and a folder of its name is not it.
    if spec.origin is None and not parent and _has_a_file(name):
        return None
    is_new = all(path != file.path for file in files.values())
    if is_new and is_users(path) and path.endswith(".py"):
        files[name] = _File(path, read_text(Path(path)) if spec.origin else "", bool(inside))
    return files.get(name)


def _has_a_file(name: str) -> bool:
    with suppress(ValueError):
        return bool((spec := importlib.util.find_spec(name)) and spec.origin)
    return True


def _imports(name: str, file: _File) -> Iterator[str]:
    """The modules that a file imports, in functions too. A syntax error is left for the run."""
    package = name if file.is_package else name.rpartition(".")[0]
    with suppress(SyntaxError, ValueError):
        for node in ast.walk(ast.parse(file.text)):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                relative = "." * node.level + (node.module or "")
                with suppress(ImportError):
                    base = importlib.util.resolve_name(relative, f"{_PREFIX}.{package}".strip("."))
                    names = (f"{base}.{alias.name}" for alias in node.names)
                    yield from (each.removeprefix(f"{_PREFIX}.") for each in names)


def _installed_package(code: NamedCode) -> str:
    """Make the user's files importable as a package, and return its name."""
    paths = repr([file.path for file in code.files.values()])
    package = _PREFIX + hashlib.sha256((code.digest + paths).encode()).hexdigest()[:16]
    if package not in sys.modules:
        sys.meta_path.insert(0, _Importer(package, code.files))
        importlib.import_module(package)
    for file in code.files.values():  # for tracebacks, on a worker that lacks the files too
        linecache.cache[file.path] = len(file.text), None, file.text.splitlines(True), file.path
    return package


@dataclass(eq=False)
class _Importer(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    package: str
    files: Mapping[str, _File]

    def find_spec(self, name: str, *_where: Any, **_target: Any) -> ModuleSpec | None:
        if name == self.package:
            return ModuleSpec(name, None, is_package=True)
        if not name.startswith(f"{self.package}.") or (file := self._file(name)) is None:
            return None
        inside = [str(Path(file.path).parent)] if file.is_package else None
        return importlib.util.spec_from_file_location(
            name, file.path, loader=self, submodule_search_locations=inside
        )

    def exec_module(self, module: ModuleType) -> None:
        file = self._file(module.__name__)
        assert file is not None
        names = vars(module)
        names["__builtins__"] = vars(builtins) | {"__import__": self._import}
        exec(compile(file.text, file.path, "exec", dont_inherit=True), names)

    def _file(self, name: str) -> _File | None:
        return self.files.get(name.removeprefix(f"{self.package}."))

    def _import(
        self, name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0
    ) -> ModuleType:
        top = name.partition(".")[0]
        if level or top not in self.files:
            return builtins.__import__(name, globals, locals, fromlist, level)
        module = builtins.__import__(f"{self.package}.{name}", globals, locals, fromlist)
        return module if fromlist else sys.modules[f"{self.package}.{top}"]
