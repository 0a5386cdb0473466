import os

import pytest


@pytest.fixture(autouse=True)
def one_cache_for_child_processes(tmp_path_factory, monkeypatch):
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = tmp_path_factory.getbasetemp() / "compiled"
        monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(folder))
