"""The command, the scheduler and two workers, each on a network host of its own, over TLS."""

import subprocess
import sys
from contextlib import ExitStack

import pytest
from distributed import Security

from tests.flows.cluster.network import Network
from tests.flows.support import COMMAND, results_of, wait_for, write_project

STUDY = "[subsamples]\nfractions = [0.25]\nreplications = 40\n"
TLS = '[tls]\nca_file = "../cert.pem"\ncert = "../cert.pem"\nkey = "../key.pem"\n'

# The workers' preload. The first to start a task of the subsample study waits there until its host has been cut off.
HOLD_A_TASK = """
import os
import time
from contextlib import suppress
from pathlib import Path

from distributed import WorkerPlugin

HERE = Path(os.environ["FOLDER"])


class Hold(WorkerPlugin):
    def transition(self, key, start, finish, **details):
        if finish == "executing" and any(HERE.glob("broken/run/stages/subsamples-*.partial")):
            with suppress(FileExistsError):
                (HERE / "holding").symlink_to(os.environ["HOST"])
                while not (HERE / "cut").exists():
                    time.sleep(0.02)


async def dask_setup(worker):
    await worker.plugin_add(Hold())
"""


@pytest.fixture
def network():
    with ExitStack() as stack:
        network = Network(stack)
        for host in ("login", "head", "node1", "node2"):
            network.add_host(host)
        yield network


def start_cluster(network, folder):
    """With the options that the manual gives. Returns the scheduler's address and its log."""
    security = Security.temporary()
    (folder / "cert.pem").write_text(security.tls_ca_file)
    (folder / "key.pem").write_text(security.tls_client_key)
    (folder / "hold.py").write_text(HOLD_A_TASK)
    address, log = f"tls://{network.addresses['head']}:8786", folder / "scheduler.log"

    def dask(host, *arguments, output=subprocess.DEVNULL):
        secure = ["--tls-ca-file", folder / "cert.pem", "--tls-cert", folder / "cert.pem"]
        secure += ["--tls-key", folder / "key.pem", "--no-dashboard", "--preload", "snfp.flows.cluster.no_http"]
        impatient = {"DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP": "11s"}  # the least that Dask allows; its default is 30
        command = [sys.executable, "-m", "dask", *arguments, "--host", network.addresses[host], *secure]
        return network.start(host, *command, output=output, HOST=host, FOLDER=folder, POLARS_MAX_THREADS=1, **impatient)

    with log.open("w") as output:
        dask("head", "scheduler", "--port", 8786, output=output)
    worker = ["worker", address, "--nthreads", 1, "--no-nanny", "--local-directory", folder]
    for host in ("node1", "node2"):
        dask(host, *worker, "--preload", folder / "hold.py")
    wait_for(lambda: log.read_text().count("Starting worker compute stream") == 2 or "Traceback" in log.read_text())
    assert "Traceback" not in log.read_text(), log.read_text()
    return address, log


@pytest.mark.slow
def test_cutting_off_a_host_midway_changes_no_number(network, tmp_path, run_here, no_report):
    unbroken, config = write_project(tmp_path / "unbroken", STUDY), write_project(tmp_path / "broken", STUDY + TLS)
    address, log = start_cluster(network, tmp_path)
    run = network.start("login", COMMAND, "run", config, "--direct", "--scheduler", address, output=subprocess.PIPE)
    wait_for(lambda: (tmp_path / "holding").is_symlink() or run.poll() is not None)
    assert run.poll() is None, run.stdout.read()
    victim = (tmp_path / "holding").readlink().name
    network.cut_off(victim)
    (tmp_path / "cut").touch()
    run_here("run", unbroken)
    output, _ = run.communicate(timeout=300)

    assert run.returncode == 0 and "Traceback" not in output and "certificate" not in output, output
    removed = [line for line in log.read_text().splitlines() if "Remove worker" in line]
    assert len(removed) == 1 and f"tls://{network.addresses[victim]}:" in removed[0]
    for key in ("parameters", "elasticities", "subsamples"):
        assert results_of(config)[key] == results_of(unbroken)[key]
