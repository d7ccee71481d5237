"""Runs through real Prefect servers. One database serves them all, since a new database is slow to set up."""

import ipaddress
import itertools
import json
import os
import re
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import httpx
import psutil
import pytest
from websockets.exceptions import WebSocketException
from websockets.sync.client import connect

import snfp as package
from snfp.flows.scheduling import local_server
from snfp.flows.scheduling.prefect_server import _DEFAULTS
from tests.flows.strangers import listening_ports, readable_by_others, refuses_strangers
from tests.flows.support import (
    add_week,
    all_ended,
    descendants,
    edit,
    environment,
    read_until,
    results_of,
    snfp,
    start,
    wait_for,
    write_project,
)

pytestmark = pytest.mark.slow

STAGES = {"clean", "markets", "shuffle", "design", "pilot", "online", "refine", "elasticities", "report"}
RETRIES = """
from snfp.flows.scheduling.prefect_server import prefect_api

with prefect_api():
    from prefect import flow
    from snfp.data_prep.inputs import StillCopying
    from snfp.flows.scheduling import prefect_flow
    from snfp_core.errors import InputError

    prefect_flow.RETRY_DELAYS[:] = [0.01] * 3
    for errors in ([StillCopying("copying."), StillCopying("copying.")], [InputError("row 7 is 1,Alder")] * 2):
        def step():
            if errors:
                raise errors.pop()
        state = flow(lambda: prefect_flow.PrefectEngine().call("step", step), name="retries")(return_state=True)
        print(state.type.value, len(errors))
"""
USERS_FLOW = """
import json, os, sys, time
from snfp.flows.scheduling.prefect_server import prefect_api

with prefect_api():  # stands for the user's own server
    from prefect import flow, get_client, task
    import snfp
    from snfp.flows.scheduling import prefect_flow

    prefect_flow.RETRY_DELAYS[:] = [0.01]
    seen = {}

    @task
    def unreachable():
        try:
            snfp.run("other/study.toml", scheduler=sys.argv[1])
        except snfp.SnfpError as error:
            return str(error)

    @flow(name="weekly")
    def weekly():
        before = dict(os.environ)
        seen["results"] = snfp.run("study.toml", workers=1)
        assert snfp.run("study.toml") == seen["results"]
        assert dict(os.environ) == before
        seen["error"] = unreachable()

    weekly()
    with get_client(sync_client=True) as client:
        subflows = [run for run in client.read_flow_runs() if os.getcwd() in run.parameters.get("config", "")]
        seen["subflows"] = sorted((run.state_name, bool(run.parent_task_run_id)) for run in subflows)
        ours = {run.id for run in subflows}
        for _ in range(100):  # the server records tasks in the background
            tasks = client.read_task_runs()
            seen["tasks"] = [[run.name, run.state_name, run.run_count] for run in tasks if run.flow_run_id in ours]
            if ["clean", "Failed", 2] in seen["tasks"]:
                break
            time.sleep(0.3)
    print(json.dumps(seen))
"""


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """The variables of a user who has set nothing of Prefect's, has the usual umask, and keeps a database at home."""
    folder = tmp_path_factory.mktemp("home")
    (folder / ".prefect").mkdir()
    (folder / ".prefect" / "prefect.db").write_text("the user's own")
    cache = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"  # where the kernel is already compiled
    umask = os.umask(0o022)
    temporary = tmp_path_factory.mktemp("temporary") / "[a]? 50%20 #1"  # which a URL would misread
    temporary.mkdir()
    yield {"HOME": folder, "TMPDIR": temporary, "XDG_CACHE_HOME": cache}
    os.umask(umask)


def assert_private(run, home):
    (server,) = home["TMPDIR"].glob("snfp-prefect-*")
    assert (server / "prefect.db").stat().st_size and server.stat().st_mode & 0o077 == 0
    # Prefect's copy of its own web pages keeps their modes.
    assert [path for path in readable_by_others(run, server) if server / "ui" not in path.parents] == []
    (at_home,) = (home["HOME"] / ".prefect").iterdir()
    assert at_home.read_text() == "the user's own"


def assert_closed(process, at_least):
    ports = listening_ports([psutil.Process(process.pid), *descendants(process)])
    assert len(ports) >= at_least
    assert [port for port in ports if not refuses_strangers(port)] == []


def assert_only_our_pages_get_in(server):
    address = str(server.base_url)
    elsewhere = "http://elsewhere.example"
    assert server.get("/api/hello", headers={"origin": address}).status_code == 200
    assert server.get("/api/hello", headers={"origin": elsewhere}).status_code == 403
    assert server.get("/api/hello", headers={"host": "elsewhere.example"}).status_code == 403
    assert server.get("/api/hello", auth=("snfp", "guess")).status_code == 401
    events = address.replace("http", "ws") + "/api/events/out"
    with connect(events, subprotocols=["prefect"], proxy=None) as stream:
        stream.send(json.dumps({"type": "auth", "token": "snfp:guess"}))
        with pytest.raises(WebSocketException, match="policy violation"):
            stream.recv(60)
    with pytest.raises(WebSocketException, match="403"):
        connect(events, subprotocols=["prefect"], proxy=None, origin=elsewhere)


@contextmanager
def stopping(process):
    with process:
        try:
            yield process
        finally:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)


def sockets_until_exit(process):
    seen, processes = set(), {psutil.Process(process.pid)}
    while process.poll() is None:
        with suppress(psutil.Error):
            processes.update(descendants(process))
        for member in processes:
            with suppress(psutil.Error):
                seen.update(member.net_connections("inet"))
        time.sleep(0.2)
    return seen, processes


def test_the_demo_finds_the_truth_behind_closed_doors_and_leaves_no_process(home, tmp_path):
    with stopping(start("demo", tmp_path / "my demo", **home)) as process:
        output = read_until(process, "Starting a Prefect server")  # the data are written, and not yet read
        for path in (tmp_path / "my demo").iterdir():
            if path.name != "run":
                path.chmod(path.stat().st_mode & 0o700)
        output += read_until(process, "clean ")
        assert_closed(process, at_least=4)  # Prefect, the scheduler, a worker and its nanny
        sockets, processes = sockets_until_exit(process)
        output += process.stdout.read()
    assert process.returncode == 0, output
    assert (tmp_path / "my demo" / "run" / "report.html").exists()
    assert_private(tmp_path / "my demo" / "run", home)
    rows = re.findall(r"^(\S+) +(\S+) +(\S+) +\S+ +\S+ +(-?\d+\.\d{4})$", output, re.MULTILINE)
    assert {"price", "sigma[price]"} <= {name for name, *_ in rows}
    for name, estimate, error, truth in rows:
        assert abs(float(estimate) - float(truth)) < 3 * float(error), name
    assert len(output.splitlines()) < 45 and "Traceback" not in output, output

    listening = [entry.laddr for entry in sockets if entry.status == psutil.CONN_LISTEN]
    assert len(listening) >= 3  # Prefect, the scheduler and a worker
    for address in listening + [entry.raddr for entry in sockets if entry.raddr]:
        assert ipaddress.ip_address(address.ip).is_loopback
    assert all_ended(processes)


def test_a_schedule_runs_behind_closed_doors_picks_up_a_new_week_and_stops_its_server(home, tmp_path):
    config = write_project(tmp_path)
    (tmp_path / "sales" / "first.csv").chmod(0o600)
    every_ten_seconds = ("--cron", "* * * * * */10", "--workers", 1)
    process = start("schedule", config, *every_ten_seconds, **home, PREFECT_RUNNER_POLL_FREQUENCY=1)
    with stopping(process):
        greeting = read_until(process, "Prefect UI: ")
        address = greeting.split()[-1]
        password_file = Path(re.search("^Password: in (.*)", greeting, re.MULTILINE)[1])
        user, secret = password_file.read_text().strip().split(":")
        server = httpx.Client(base_url=address, auth=(user, secret), trust_env=False, timeout=60)

        def stored(kind, **query):
            time.sleep(0.5)
            return server.post(f"/api/{kind}/filter", json=query).raise_for_status().json()

        printed = greeting + read_until(process, "clean ")
        assert_closed(process, at_least=5)  # those of a run, and the port on which Prefect cancels runs
        commands = json.dumps([child.cmdline() for child in descendants(process)])
        printed += read_until(process, "Elasticities: ")
        assert results_of(config)["markets"] == 1200
        assert_only_our_pages_get_in(server)
        add_week(config)
        assert "1 cleaned, 2 reused" in read_until(process, "Elasticities: ")
        assert [entry["markets"] for entry in results_of(config)["history"]] == [1200, 1240]
        read_until(process, "Nothing has changed")

        finished = {"state": {"type": {"any_": ["COMPLETED"]}}, "deployment_id": {"is_null_": False}}
        runs = [run for run in stored("flow_runs", flow_runs=finished, sort="START_TIME_ASC") if run["deployment_id"]]
        first = {"id": {"any_": [runs[0]["id"]]}}
        assert runs[0]["auto_scheduled"]
        assert wait_for(lambda: {task["name"] for task in stored("task_runs", flow_runs=first)} == STAGES, seconds=60)
        assert "sigma" in stored("artifacts", flow_runs=first)[0]["data"]
        logs = json.dumps(stored("logs", logs={"flow_run_id": first["id"]}))
        assert "2 cleaned" in logs
        assert "<html" in server.get("/", auth=None, headers={"accept": "text/html"}, follow_redirects=True).text
        assert secret not in printed + commands + logs + json.dumps([runs, results_of(config)])

        # The flow takes nothing from whoever starts it.
        (served,) = stored("deployments", deployments={"id": {"any_": [runs[0]["deployment_id"]]}})
        assert served["parameters"] == served["parameter_openapi_schema"]["properties"] == {}

        # A user's own server is used as it is, and only what is transient is tried again.
        variables = environment(**home, PREFECT_API_URL=f"{address}/api", PREFECT_API_AUTH_STRING=f"{user}:{secret}")
        variables["PREFECT_HOME"] = str(tmp_path / "elsewhere")  # this flow is not ours, and stores its error
        retried = subprocess.run([sys.executable, "-c", RETRIES], env=variables, capture_output=True, text=True)
        assert retried.stdout.split("\n") == ["COMPLETED 0", "FAILED 1", ""], retried.stderr
        assert retried.stderr == "copying. Trying again in 0.01 s.\n" * 2
        assert len(stored("flow_runs", flows={"name": {"any_": ["retries"]}})) == 2
        failed = {"state": {"type": {"any_": ["FAILED"]}}, "name": {"any_": ["step"]}}
        (step,) = wait_for(lambda: stored("task_runs", task_runs=failed), seconds=60)
        told = json.dumps([step, stored("logs", logs={"task_run_id": {"any_": [step["id"]]}})])
        assert "InputError" in step["state"]["message"] and "Alder" not in told
        wrong = {"PREFECT_API_URL": f"{address}/api", "PREFECT_API_AUTH_STRING": "snfp:mistaken"}
        refused = snfp("run", write_project(tmp_path / "other"), status=1, **home, **wrong)
        assert "refuses our password. Set PREFECT_API_AUTH_STRING" in refused and "mistaken" not in refused

        children = descendants(process)
        assert password_file.stat().st_mode & 0o077 == 0
        os.killpg(process.pid, signal.SIGINT)
        process.communicate(timeout=90)
    assert process.returncode == 0 and all_ended(children) and not password_file.exists()
    assert_private(tmp_path / "run", home)


def test_a_schedule_outlives_a_failed_run_and_its_servers_absence_and_stops_in_the_middle_of_a_run(
    home, tmp_path, run_here, no_report, monkeypatch
):
    @contextmanager
    def users_server(port=None):
        with monkeypatch.context() as patch, ExitStack() as stack:
            patch.setattr(os, "environ", environment(**home, **_DEFAULTS))
            patch.setattr(tempfile, "tempdir", str(home["TMPDIR"]))
            patch.setattr(local_server.secrets, "token_urlsafe", lambda size: "unchanged")
            patch.setattr(local_server, "_USUAL_PORT", 0)
            server = stack.enter_context(local_server.local_server(True, port))
            server.wait_until_ready()
            yield httpx.Client(
                base_url=f"{server.address}/api", auth=("snfp", "unchanged"), trust_env=False, timeout=60
            )

    config = write_project(tmp_path)
    edit(config, "population.csv", "absent.csv")
    every_ten_seconds = ("--cron", "* * * * * */10", "--workers", 1)
    impatient = {"PREFECT_RUNNER_POLL_FREQUENCY": 1, "PREFECT_CLIENT_MAX_RETRIES": 2}
    with ExitStack() as stack:
        with users_server() as server:
            variables = {"PREFECT_API_URL": server.base_url, "PREFECT_API_AUTH_STRING": "snfp:unchanged", **impatient}
            process = stack.enter_context(stopping(start("schedule", config, *every_ten_seconds, **home, **variables)))
            name = re.search(r"as snfp/(\S+)", read_until(process, "Prefect UI: "))[1]
            assert "absent.csv" in read_until(process, "The run failed")
            failed = {"flow_runs": {"state": {"type": {"any_": ["FAILED"]}}}}
            ours = {"deployments": {"name": {"any_": [name]}}}
            run = wait_for(lambda: time.sleep(0.5) or server.post("/flow_runs/filter", json=failed | ours).json())[0]
            assert "InputError" in run["state"]["message"] and "absent.csv" not in run["state"]["message"]
            # It will come back having forgotten the schedule. While its database is busy, it refuses to delete.
            wait_for(lambda: server.delete(f"/deployments/{run['deployment_id']}").status_code != 503)
        assert any("The schedule waits for it" in line for line in process.stdout)
        edit(config, "absent.csv", "population.csv")
        stack.enter_context(users_server(server.base_url.port))
        assert any("the schedule carries on" in line for line in process.stdout)
        assert any(line.startswith("markets ") for line in itertools.islice(process.stdout, 20))
        children = descendants(process)
        os.killpg(process.pid, signal.SIGINT)
        output, _ = process.communicate(timeout=90)
    assert "Traceback" not in output and len(children) >= 3 and all_ended(children), output
    assert not (home["HOME"] / ".prefect" / "storage").exists()
    assert "reused" in run_here("run", config)


def test_ctrl_c_stops_a_default_run_with_its_server_and_workers(home, tmp_path):
    with stopping(start("run", write_project(tmp_path), "--workers", 1, **home)) as process:
        read_until(process, "markets ")
        children = descendants(process)
        os.killpg(process.pid, signal.SIGINT)
        output, _ = process.communicate(timeout=90)
    assert (process.returncode, output.splitlines()[-1]) == (1, "Interrupted. The same command resumes."), output
    assert "Traceback" not in output and len(children) >= 2 and all_ended(children)
    assert not list((tmp_path / "run").rglob("*.partial"))


def test_a_killed_run_takes_its_server_and_workers_with_it(home, tmp_path):
    write_project(tmp_path)
    (tmp_path / "sales").chmod(0o700)
    with stopping(start("run", tmp_path / "study.toml", "--workers", 1, **home)) as process:
        read_until(process, "clean ")
        assert f"process {process.pid}" in snfp("run", tmp_path / "study.toml", status=1, **home)
        children = descendants(process)
        process.kill()
    assert len(children) >= 2 and all_ended(children)
    assert_private(tmp_path / "run", home)


def test_bad_input_inside_the_flow_reaches_a_script_with_no_retry(home, tmp_path, monkeypatch, capsys):
    config = write_project(tmp_path)
    edit(config, "per_person = 1", "per_person = 0.1")
    monkeypatch.setattr(os, "environ", environment(**home))
    with pytest.raises(package.InputError, match="inside shares reach 1"):
        package.run(config, workers=1)
    printed = capsys.readouterr().err
    assert "Starting a Prefect server" in printed and "Trying again" not in printed and "Traceback" not in printed
    assert not (home["HOME"] / ".prefect" / "storage").exists()  # where Prefect would keep the error


def test_a_run_inside_a_users_flow_or_task_is_a_subflow_on_their_server(home, tmp_path):
    config = write_project(tmp_path, "[variants.hasty.estimation]\nmax_passes = 1\ntolerance = 1e-12")
    write_project(tmp_path / "other")
    variables = environment(**home, DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT="2s")
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        command = [sys.executable, "-c", USERS_FLOW, f"tcp://127.0.0.1:{closed.getsockname()[1]}"]
        done = subprocess.run(command, cwd=tmp_path, env=variables, capture_output=True, text=True)
    assert done.returncode == 0 and done.stderr.count("Starting a Prefect server") == 1, done.stderr
    seen = json.loads(done.stdout)
    assert seen["results"] == results_of(config)
    assert list(seen["results"]["variants"]["hasty"]) == ["unavailable"]
    assert "no Dask scheduler answers" in seen["error"]
    assert seen["subflows"] == [["Completed", True], ["Failed", True]]
    assert {name for name, state, _ in seen["tasks"] if state == "Completed"} >= STAGES
    assert ["clean", "Failed", 2] in seen["tasks"]


def test_mistakes_are_explained_before_anything_is_served(home, tmp_path):
    config = write_project(tmp_path)
    assert "not a cron expression" in snfp("schedule", config, "--cron", "weekly", status=2, **home)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{closed.getsockname()[1]}/api"
        with_password = url.replace("//", "//me:hidden@")
        output = snfp("run", config, status=1, **home, PREFECT_API_URL=with_password, PREFECT_CLIENT_MAX_RETRIES=0)
    assert f"{url} does not answer" in output and "hidden" not in output
