import os
from pathlib import Path

import pytest

# The suite runs one process per core; the tests of sharding start processes of their own.
os.environ.setdefault("JAXORPD_CORES", "1")


@pytest.fixture(scope="session")
def shared():
    """A folder of outside reference data beside the checkout; tests that need it may skip."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "orpd").is_dir():
        pytest.skip("the outside reference data is not here")
    return folder
