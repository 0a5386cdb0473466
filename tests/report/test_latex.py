"""The tables as LaTeX, and in a real paper of two columns."""

import re
import shutil
import string
import subprocess

import numpy as np
import pytest

from jaxorpd.report.content import MeanAndSd, Significance, Table
from jaxorpd.report.tables.latex import as_latex

LETTERS = [*string.ascii_letters, *string.digits, *string.punctuation, *"     éüßαΔ±×–"]


@pytest.fixture
def typeset(tmp_path):
    """Each text on pages of its own. Nothing may fail, or stick out of a column or a page."""
    if not shutil.which("pdflatex"):
        pytest.skip("there is no pdflatex on PATH")

    def run(texts):
        start = r"\documentclass[twocolumn]{article}\usepackage{booktabs}\begin{document}"
        body = "".join(f"Text.\n{text}\\clearpage\n" for text in texts)
        (tmp_path / "paper.tex").write_text(f"{start}\n{body}\\end{{document}}", "utf-8")
        command = ["pdflatex", "-interaction=nonstopmode", "-draftmode", "paper.tex"]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, check=False)
        log = (tmp_path / "paper.log").read_text("utf-8", "replace")
        assert re.findall(r"^!.*|^Overfull.*|Float too large.*", log, re.MULTILINE) == []
        assert done.returncode == 0

    return run


def random_table(rng):
    def words(most):
        return "".join(rng.choice(LETTERS, rng.integers(1, most)))

    kinds = [
        lambda: words(rng.choice([8, 70])),
        lambda: float(rng.normal() * 10.0 ** rng.integers(-9, 7)),
        lambda: MeanAndSd(float(rng.normal()), float(10 ** rng.uniform(-9, 2))),
        lambda: rng.choice(np.array([None, True, 12345, *Significance], object)),
    ]
    columns = [kinds[0], *rng.choice(kinds, rng.integers(1, 14))]
    rows = [[cell() for cell in columns] for _ in range(rng.choice([1, 20, 90]))]
    bold = {(int(rng.integers(len(rows))), k) for k in range(len(columns))}
    caption = " ".join(words(12) for _ in range(rng.integers(1, 60)))
    return Table("t", caption, [words(40) for _ in columns], rows, bold=bold, keys=2, foot=1)


def test_a_sweeps_tables_compile(typeset, sample_report):
    texts = [path.read_text("utf-8") for path in sample_report.parent.glob("tables/*.tex")]
    assert len(texts) > 20
    typeset(texts)


def test_tables_of_any_shape_and_text_compile(typeset):
    typeset(as_latex(random_table(np.random.default_rng(seed)), f"t{seed}") for seed in range(15))


def test_a_table_that_is_cut_keeps_each_cell_once_beside_its_rows_name(typeset):
    cells = np.arange(1000, 9000).reshape(400, 20)
    rows = [[f"row{k}", *row] for k, row in enumerate(cells.tolist())]
    latex = as_latex(Table("t", "Long", ["Name", *(f"method{k}" for k in range(20))], rows), "t")
    found = [
        (int(name), int(cell))
        for name, rest in re.findall(r"^row(\d+)(.*)", latex, re.MULTILINE)
        for cell in re.findall(r"\d+", rest)
    ]
    assert sorted(found) == [(k, cell) for k, row in enumerate(cells) for cell in row]
    assert latex.count(r"\label") == 1 < latex.count("(continued)")
    typeset([latex])


def test_latex_has_real_minus_signs_and_powers():
    latex = as_latex(Table("t", "50 %", ["x", "y"], [["[a]", -1.5], ["-b", 3.11e-7]]), "t")
    assert "{[}a{]} & $-$1.5000 \\\\\n-b & $3.11\\times10^{-7}$ \\\\\n\\bottomrule" in latex
    assert r"\caption{50 \%}" in latex


def test_a_long_latex_heading_takes_two_lines():
    latex = as_latex(Table("t", "", ["Median gap (%)"], [[1]]), "t")
    assert r"\begin{tabular}[b]{@{}r@{}}Median\\gap (\%)\end{tabular} \\" in latex
