"""`--scheduler`, on a separately started `dask scheduler` and workers, all on loopback."""

import time
from contextlib import ExitStack

import dask
import pytest
from distributed import LocalCluster

from snfp.flows.cluster.dask_runner import open_runner
from snfp.flows.failures import ClusterError
from snfp_core.errors import SnfpError
from tests.flows.cluster.separate import Cluster
from tests.flows.support import snfp, wait_for, write_project
from tests.installs import copy_clone

pytestmark = pytest.mark.slow


@pytest.fixture
def cluster(tmp_path_factory):
    with ExitStack() as stack:
        yield Cluster(tmp_path_factory.mktemp("cluster"), stack)


def test_workers_must_see_the_files_and_have_the_same_code(cluster, tmp_path):
    cluster.add_worker()
    unseen = open_runner(scheduler=cluster.address, shared=lambda: [tmp_path / "not mounted"])
    with unseen as runner, pytest.raises(SnfpError, match=r"can't see .*not mounted"):
        list(runner.map(abs, [1]))

    copy_clone(tmp_path / "older")
    (tmp_path / "older" / "flows" / "removed_since.py").touch()
    _, address = cluster.add_worker(PYTHONPATH=tmp_path / "older")
    output = snfp("run", write_project(tmp_path), "--direct", "--scheduler", cluster.address, status=1)
    assert f"worker {address} has another version of snfp" in output


def test_a_lost_or_absent_scheduler_is_a_transient_error(cluster):
    cluster.add_worker()
    with dask.config.set({"distributed.comm.timeouts.connect": "1s"}), open_runner(scheduler=cluster.address) as runner:
        outputs = runner.map(time.sleep, [0.1] * 200)
        next(outputs)
        cluster.client.close()
        cluster.scheduler.kill()
        with pytest.raises(ClusterError, match="was lost"):
            list(outputs)
        with pytest.raises(ClusterError, match="no Dask scheduler answers"):
            list(runner.map(abs, [1]))


def test_an_adaptive_cluster_without_workers_starts_one(monkeypatch):
    monkeypatch.setattr("snfp.flows.cluster.dask_runner._SECONDS_FOR_FIRST_WORKER", 30)
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with LocalCluster(n_workers=0, processes=False, threads_per_worker=1, **loopback) as cluster:
        cluster.adapt(minimum=0, maximum=1, interval="50ms", wait_count=1)
        with open_runner(scheduler=cluster.scheduler_address) as runner:
            assert list(runner.map(abs, [-1, -2])) == [1, 2]
            time.sleep(0.3)
            assert cluster.workers, "between two stages, the run would be back in the batch queue"
        wait_for(lambda: not cluster.workers, seconds=30)
