"""Runs the examples of the README and the manual, each page in an empty folder.

A block after the line `<!-- not run -->` is left out, and a block that starts with
`# NAME.toml` or `# NAME.py` is saved under that name.
"""

import re
import shlex
from pathlib import Path

import pytest

from command_line import run

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(<!-- not run -->\n)?```(\w*)\n(.*?)```", re.S)
HERE_DOCUMENT = re.compile(r"cat > (\S+) <<'END'\n(.*?)^END$", re.S | re.M)
INSTALLING = ("pip", "pytest")  # .ci/run runs these

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def run_commands(script):
    for name, text in HERE_DOCUMENT.findall(script):
        Path(name).write_text(text, "utf-8")
    for command in re.split(r"\n|&&", HERE_DOCUMENT.sub("", script).replace("\\\n", " ")):
        program, *arguments = shlex.split(command, comments=True) or [None]
        if program and program not in INSTALLING:
            assert program == "jaxorpd", f"mark this block as not run: {command}"
            done = run(*arguments)
            assert done.exit_code == 0, f"{command}\n{done.stderr}"


def anchors(page):
    headings = re.findall(r"^#+ (.*)", BLOCK.sub("", page.read_text("utf-8")), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@each_page
@pytest.mark.filterwarnings("ignore::jaxorpd.Notice")
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    for skipped, language, code in BLOCK.findall(page.read_text("utf-8")):
        if skipped:
            continue
        if name := re.match(r"# (\S+\.(?:toml|py))\n", code):
            Path(name[1]).write_text(code, "utf-8")
        elif language == "python":
            exec(compile(code, page.name, "exec"), names)
        elif language == "bash":
            run_commands(code)
    for name in re.findall(r"`([\w-]+\.(?:tex|pdf))`", page.read_text("utf-8")):
        assert page.stem != "compare-your-algorithm" or list(tmp_path.rglob(name)), name


@each_page
def test_the_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https?:)([^)]+)\)", BLOCK.sub("", page.read_text("utf-8"))):
        path, _, anchor = target.partition("#")
        linked = page.parent / path if path else page
        assert linked.exists(), target
        assert not anchor or anchor in anchors(linked), target


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []
