import subprocess
import sys

import pytest

FROM_A_NEW_THREAD = """
import os
from concurrent.futures import ThreadPoolExecutor
from jaxorpd.feeder.opendss.engine import engine

def name():
    with engine(["Clear", "New Circuit.town"]) as dss:
        return dss.Circuit.Name()

os.environ["BEFORE"] = "kept"
name()
os.environ.update({f"AFTER_{k}": "x" * k for k in range(3000)})
over_freed_memory = [b"\\xff" * size for size in range(520, 4000, 8) for _ in range(5)]
print(ThreadPoolExecutor(1).submit(name).result())
os.environ.update({f"AFTER_{k}": "" for k in range(3000)})
os.system("echo $BEFORE")
"""


@pytest.mark.parametrize("first", ["", "import os; os.environ['A'] = ''; import opendssdirect"])
def test_a_new_thread_can_call_opendss_after_the_environment_has_grown(first):
    done = subprocess.run(
        [sys.executable, "-uc", first + FROM_A_NEW_THREAD], capture_output=True, text=True
    )
    assert (done.returncode, done.stdout.split()) == (0, ["town", "kept"])
