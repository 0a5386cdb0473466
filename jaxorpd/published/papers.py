"""The three papers that jaxorpd reproduces: their sweep files, and the figures they print."""

import tomllib
from pathlib import Path
from typing import Any

from jaxorpd.support.errors import unknown_name

PAPERS = ("apopso", "popso", "hybrid")
_FOLDER = Path(__file__).resolve().parents[1] / "data" / "papers"


def sweep_file(paper: str, quick: bool = False) -> Path:
    return _folder(paper) / ("quick.toml" if quick else "sweep.toml")


def printed_figures(paper: str) -> dict[str, Any]:
    return tomllib.loads((_folder(paper) / "printed.toml").read_text("utf-8"))


def printed_vectors(paper: str) -> dict[str, Path]:
    """The tables of a paper's vectors, by the built-in study that they belong to."""
    return {path.stem: path for path in _folder(paper).glob("*.csv")}


def _folder(paper: str) -> Path:
    if paper not in PAPERS:
        raise unknown_name("paper", paper, PAPERS)
    return _FOLDER / paper
