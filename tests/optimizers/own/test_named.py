"""Code that a flag or a sweep file names, and the hashes of all forms."""

import pickle
import shutil
import subprocess
import sys

import numpy as np
import pytest

from command_line import run
from jaxorpd import InputError
from jaxorpd.optimizers.own.live import digest_of, sendable
from jaxorpd.optimizers.own.outside import Outside

HEAD = "def search(cost, controls, population, iterations, rng):\n"
FILES = {
    "mine.py": f"import pack.sizes\n{HEAD}  from random import step\n  return step + pack.sizes.N",
    "random.py": "step = 10",
    "pack/__init__.py": "",
    "pack/sizes.py": "from .deep.first import N",
    "pack/deep/first.py": "N = 1",
    "pack/entry.py": f"from pack import sizes\n{HEAD}    return sizes.N",
    "unused.py": "",
}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    for name, text in FILES.items():
        (tmp_path / "code" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "code" / name).write_text(text)
    monkeypatch.chdir(tmp_path)
    return tmp_path / "code"


def answer(outside):
    return outside.with_parameters({}).algorithm(*[None] * 5)


@pytest.mark.parametrize(("name", "base"), [("mine.py:search", 10), ("pack.entry:search", 0)])
def test_an_edit_of_any_file_that_it_imports_changes_the_code_and_its_hash(folder, name, base):
    first = Outside.of(name, folder)
    (folder / "unused.py").write_text("edited = True")
    assert Outside.of(name, folder).source_hash == first.source_hash
    (folder / "pack/deep/first.py").write_text("N = 2")
    second = Outside.of(name, folder)
    assert second.source_hash != first.source_hash
    assert (answer(second), answer(first)) == (base + 2, base + 1)
    assert "pack" not in sys.modules


def test_it_runs_without_its_files(folder):
    sent = sendable(Outside.of("mine.py:search", folder))
    shutil.rmtree(folder)
    assert answer(pickle.loads(sent)) == 11


def test_a_file_named_after_a_library_can_import_that_library(folder):
    (folder / "scipy.py").write_text(
        f"from scipy import special\n{HEAD}    return special.gamma(4)"
    )
    assert answer(Outside.of("scipy.py:search", folder)) == 6


def test_an_installed_class_can_be_named(folder):
    assert Outside.of("evosax.algorithms:Sep_CMA_ES").with_parameters({}).form == "strategy"


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("mine.py", "name code as mine.py:name"),
        ("mine.py:", "name code as mine.py:name"),
        ("mine.py:serch", "Did you mean 'search'"),
        ("yours.py:search", "yours.py"),
        ("yours:search", "no module yours. To name a file, write yours.py"),
        ("pack.yours:search", "no module pack.yours"),
        ("random.py:step", "10 lacks init"),
    ],
)
def test_a_wrong_name_is_explained(folder, name, message):
    with pytest.raises(InputError, match=message):
        Outside.of(name, folder).with_parameters({})


@pytest.mark.parametrize(
    ("text", "cause", "line"),
    [
        (f"{HEAD}    x = rng.random(3)\n    x[7]", "IndexError", "line 3: x[7]"),
        (f"{HEAD}    open('absent.csv')", "FileNotFoundError", "line 2: open("),
        (f"{HEAD}    cost([1])", "cost takes one position", "line 2: cost([1])"),
        (f"{HEAD}    raise SystemExit", "tried to exit", "line 2: raise"),
        ("\nimport absent", "No module named 'absent'", "line 2: import absent"),
        ("\n\ndef search(:", "SyntaxError", "line 3: def search(:"),
    ],
)
def test_the_command_shows_the_users_line(folder, text, cause, line):
    (folder / "bad.py").write_text(text)
    done = run("solve", "ieee30_19", "--algorithm", "code/bad.py:search")
    assert done.exit_code == 2
    assert cause in done.stderr and f"bad.py, {line}" in done.stderr


PROGRAM = """
import functools, threading, numpy as np
SCALE, TABLE, NAMES, LOCK = 2.0, np.arange(3.0), {"a", "b", "c"}, threading.Lock()
RNG = np.random.default_rng()
class Base:
    @staticmethod
    def rate(): return 0.5
class Tool(Base):
    def __init__(self): self.size = 3
    @property
    def half(self): return self.size / 4
@functools.cache
def helper(n): return helper(n - 1) if n else 7
def make(shift):
    def search(a=11): return [(SCALE, TABLE, NAMES, LOCK, RNG, TOOL, helper, shift) for _ in a]
    return search
TOOL, search = Tool(), functools.partial(make(13), a=17)
"""


def digest(text):
    names = {"__name__": "__main__"}
    exec(compile(text, "<cell>", "exec", dont_inherit=True), names)
    return digest_of(names["search"])


@pytest.mark.parametrize(
    "edit", ["2.0", "3.0", '"c"', "0.5", "= 3", "/ 4", "7\n", "11", "13", "17"]
)
def test_an_objects_hash_covers_all_that_it_refers_to(edit):
    changed = (
        edit.replace("c", "d") if "c" in edit else edit.strip() + "1" + edit[len(edit.strip()) :]
    )
    assert digest(PROGRAM.replace(edit, changed)) != digest(PROGRAM) == digest("# a\n" + PROGRAM)


def test_an_objects_hash_is_the_same_in_another_process():
    ending = "from jaxorpd.optimizers.own.live import digest_of; print(digest_of(search))"
    done = subprocess.run([sys.executable, "-c", PROGRAM + ending], capture_output=True, text=True)
    assert done.stdout.strip() == digest(PROGRAM), done.stderr


def test_parameters_that_differ_are_recorded_differently():
    def search(cost, controls, population, iterations, rng, **parameters): ...

    values = [np.inf, -np.inf, None, np.ones(2), {"a": 1}, np.sin, np.cos, lambda: 1, lambda: 2]
    records = [Outside.of(search).with_parameters({"p": value}).recorded["p"] for value in values]
    assert len(set(map(repr, records))) == len(values)


def test_a_file_in_a_folder_that_the_code_adds_to_the_path_is_part_of_it(folder, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    adding = f"import sys\nsys.path.append({str(folder / 'pack/deep')!r})\nimport first\n"
    (folder / "adds.py").write_text(f"{adding}{HEAD}  return first.N")
    before = Outside.of("adds.py:search", folder)
    assert Outside.of("adds.py:search", folder).source_hash == before.source_hash
    (folder / "pack/deep/first.py").write_text("N = 22")
    after = Outside.of("adds.py:search", folder)
    sys.modules.pop("first")
    assert after.source_hash != before.source_hash and (answer(before), answer(after)) == (1, 22)


def test_an_objects_hash_covers_a_module_that_it_imports_as_it_runs(folder, monkeypatch):
    def search():
        from unused import step

        return step

    monkeypatch.syspath_prepend(folder)
    digests = set()
    for text in ("step = 1", "step = 22"):
        (folder / "unused.py").write_text(text)
        digests.add(digest_of(search))
        del sys.modules["unused"]
    assert len(digests) == 2


def test_an_objects_hash_tells_repeats_and_a_librarys_closures_apart():
    import optax

    assert digest_of([answer, run, answer]) != digest_of([answer, run, run])
    assert digest_of(optax.sgd(0.1)) == digest_of(optax.sgd(0.1)) != digest_of(optax.sgd(0.2))
