import os
import shutil
from pathlib import Path

import pytest

import jaxorpd

SAMPLE = Path(__file__).parents[1] / "samples" / "sweep-folder-v1"
_QUIET = ("quic", "background-networking", "component-update", "sync")


@pytest.fixture
def sample(tmp_path):
    """A stored sweep: pso and apopso for loss, and nsga2 for three objectives."""
    return Path(shutil.copytree(SAMPLE, tmp_path / "sweep"))


@pytest.fixture(scope="session")
def sample_report(tmp_path_factory):
    folder = shutil.copytree(SAMPLE, tmp_path_factory.mktemp("report") / "sweep")
    return jaxorpd.write_report(folder)


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    names = [os.environ.get("CHROMIUM", "chromium"), "chromium-browser", "google-chrome"]
    program = next(filter(None, map(shutil.which, names)), None)
    if program is None:
        pytest.skip("there is no Chromium on PATH, and CHROMIUM does not name one")
    flags = [*(f"--disable-{name}" for name in _QUIET), "--enable-unsafe-swiftshader"]
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program, args=flags)
