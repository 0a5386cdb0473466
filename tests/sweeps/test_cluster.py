"""A real scheduler and real worker processes, all on loopback."""

import gc
import logging
import shutil
import socket
import subprocess
import sys

import numpy as np
import psutil
import pytest

import jaxorpd
from jaxorpd.grid.load import load_dispatch
from jaxorpd.grid.study import DispatchStudy
from jaxorpd.sweeps import cluster, worker
from sweeping import SMALL, copy_study, stored_runs

pytestmark = pytest.mark.as_shipped

distributed = pytest.importorskip("distributed")


def listening(processes):
    sockets = [each for process in processes for each in process.net_connections("tcp")]
    return {each.laddr.ip for each in sockets if each.status == psutil.CONN_LISTEN}


def test_a_local_cluster_stays_on_loopback_and_a_killed_worker_changes_no_result(tmp_path):
    (tmp_path / "mine").mkdir()
    study = DispatchStudy(load_dispatch(copy_study(tmp_path / "mine"), {}))
    shutil.rmtree(tmp_path / "mine")  # the workers cannot be reading the user's files
    us, workers, hosts = psutil.Process(), [], set()
    others = set(us.children())

    def kill_the_busiest_worker(done, total):
        if done == 2:
            workers.extend(p for p in us.children() if p not in others and listening([p]))
            hosts.update(listening([us, *workers]))
            max(workers, key=lambda process: process.cpu_times().user).kill()

    keys = SMALL | {"seeds": 40}
    spread = jaxorpd.sweep(
        keys | {"studies": [study]},
        tmp_path / "spread",
        workers=2,
        report=False,
        progress=kill_the_busiest_worker,
    )
    assert (len(workers), hosts, spread.ran, spread.failures) == (2, {"127.0.0.1"}, 40, [])
    assert not listening([us, *us.children()])

    alone = jaxorpd.sweep(keys, tmp_path / "alone", report=False)
    for ours, expected in zip(spread.results(), alone.results(), strict=True):
        assert ours.best == expected.best
        np.testing.assert_equal(ours.history, expected.history)


SCRIPT_THAT_IMPORTS_JAX = """
import os
import jax
from jaxorpd.sweeps import cluster

def settings():
    return jax.device_count("cpu"), jax.config.values["jax_compilation_cache_max_size"]

if __name__ == "__main__":
    jax.config.update("jax_compilation_cache_max_size", 12345)
    with cluster.connected(2, None) as client:
        print(*client.run(settings).values())
    print(os.environ["JAXORPD_CORES"], "JAX_COMPILATION_CACHE_MAX_SIZE" in os.environ)
"""


def test_workers_share_the_cores_although_the_script_imports_jax_first(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXORPD_CORES", "2")
    (script := tmp_path / "script.py").write_text(SCRIPT_THAT_IMPORTS_JAX)
    printed = subprocess.check_output([sys.executable, script], text=True)
    assert printed.splitlines() == ["(1, 12345) (1, 12345)", "2 False"]


@pytest.fixture
def threads():
    """A cluster inside this process, which starts at once."""
    with distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        processes=False,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        silence_logs=logging.CRITICAL,
    ) as local:
        yield local


def test_an_existing_scheduler_is_used_and_left_running(tmp_path, threads):
    keys = SMALL | {"seeds": 3}
    spread = jaxorpd.sweep(keys, tmp_path / "a", scheduler=threads.scheduler_address, report=False)
    alone = jaxorpd.sweep(keys, tmp_path / "b", report=False)
    assert stored_runs(spread.folder) == stored_runs(alone.folder)
    assert threads.status.name == "running"


def test_a_worker_with_another_version_fails_its_runs(tmp_path, threads, monkeypatch):
    monkeypatch.setattr(worker, "__version__", "0.0.1")
    done = jaxorpd.sweep(SMALL | {"seeds": 2}, tmp_path, scheduler=threads, report=False)
    assert done.ran == 0
    assert ["the worker has jaxorpd 0.0.1" in each.cause for each in done.failures] == [True] * 2


def test_a_lost_scheduler_stops_the_sweep_and_fails_no_run(tmp_path, threads):
    def close(done, total):
        if done == 1:
            threads.close()

    keys, address = SMALL | {"seeds": 300}, threads.scheduler_address
    with pytest.raises(ConnectionError, match="scheduler is gone"):
        jaxorpd.sweep(keys, tmp_path, scheduler=address, report=False, progress=close)
    assert stored_runs(tmp_path)
    assert not list(tmp_path.glob("runs/*/*.error.txt"))


@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize(("scheme", "cause"), [("tcp", "Timed out"), ("tls", "no certificates")])
def test_an_unusable_address_is_one_clear_error(tmp_path, monkeypatch, scheme, cause):
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        address = "{}://{}:{}".format(scheme, *ours.getsockname())
        with pytest.raises(jaxorpd.InputError, match=f"scheduler at {address}: .*{cause}"):
            jaxorpd.sweep(SMALL, tmp_path, scheduler=address)
    gc.collect()
