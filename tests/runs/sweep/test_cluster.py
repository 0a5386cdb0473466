"""A real scheduler and real worker processes, all on loopback."""

import logging
import os
import socket

import psutil
import pytest

import jaxorpd
from jaxorpd.runs.sweep import cluster, worker
from sweeps import SMALL, copy_study, stored_runs

distributed = pytest.importorskip("distributed")


def test_a_killed_worker_changes_no_result(tmp_path):
    (tmp_path / "mine").mkdir()
    keys = SMALL | {"studies": [jaxorpd.load(copy_study(tmp_path / "mine"))], "seeds": 40}
    for path in (tmp_path / "mine").iterdir():
        path.unlink()  # the workers cannot be reading the user's files
    killed = []

    with cluster.connected(2, None) as client:

        def kill_a_busy_worker(done, total):
            if done >= 2 and not killed:
                busy = next(address for address, tasks in client.processing().items() if tasks)
                (nanny,) = [n for n in client.cluster.workers.values() if n.worker_address == busy]
                psutil.Process(nanny.pid).kill()
                killed.append(done)

        address = client.scheduler.address
        spread = jaxorpd.sweep(
            keys, tmp_path / "spread", scheduler=address, report=False, progress=kill_a_busy_worker
        )
        held = client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))

    assert (killed, spread.ran, spread.failures, held) == ([2], 40, [], 0)
    alone = jaxorpd.sweep(keys, tmp_path / "alone", report=False)
    assert stored_runs(spread.folder) == stored_runs(alone.folder)


def test_a_local_cluster_listens_only_on_loopback_and_goes_away(tmp_path):
    def listening(processes):
        sockets = [each for process in processes for each in process.net_connections("tcp")]
        return {each.laddr.ip for each in sockets if each.status == psutil.CONN_LISTEN}

    def look(done, total):
        workers.update(set(us.children(recursive=True)) - before)
        hosts.update(listening([us, *workers]))

    us, workers, hosts = psutil.Process(os.getpid()), set(), set()
    before = set(us.children(recursive=True))
    done = jaxorpd.sweep(SMALL | {"seeds": 2}, tmp_path, workers=1, report=False, progress=look)
    assert (done.ran, hosts) == (2, {"127.0.0.1"})
    assert workers
    assert not listening([us, *filter(psutil.Process.is_running, workers)])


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


def test_an_address_without_a_scheduler_is_one_clear_error(tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        address = "tcp://{}:{}".format(*ours.getsockname())
        with pytest.raises(jaxorpd.InputError, match=f"cannot use the Dask scheduler at {address}"):
            jaxorpd.sweep(SMALL, tmp_path, scheduler=address)
