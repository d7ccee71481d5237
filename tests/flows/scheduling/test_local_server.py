"""The port and the folder of our Prefect server. A small program stands in for the server, which is slow to start."""

import os
import socket
import tempfile

import httpx
import pytest

from snfp.flows.scheduling import local_server, server_process
from snfp.flows.scheduling.server_folder import server_folder
from snfp_core.errors import InputError, SnfpError

pytestmark = pytest.mark.skipif(os.name != "posix", reason="these tests read permission bits, and send signals")

STAND_IN = """
import os, socket, sys

listener = socket.socket(fileno=int(sys.argv[1]))
while True:
    with listener.accept()[0] as connection:
        connection.recv(10_000)
        connection.sendall(b"HTTP/1.0 200 OK\\r\\n\\r\\n%d" % os.getpid())
"""


@pytest.fixture(autouse=True)
def temporary(tmp_path, monkeypatch):
    monkeypatch.delenv("PREFECT_HOME", raising=False)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    return tmp_path


@pytest.fixture
def stand_in(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    monkeypatch.setattr(server_process, "__name__", "stand_in")
    (tmp_path / "stand_in.py").write_text(STAND_IN)
    return tmp_path / "stand_in.py"


def answering_process(server):
    return int(httpx.get(server.address, trust_env=False, timeout=60).text)


def test_another_listener_on_the_port_is_never_spoken_to(stand_in, monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as other:
        taken = other.getsockname()[1]
        with pytest.raises(InputError, match="this port is in use"), local_server.local_server(True, taken):
            pass
        monkeypatch.setattr(local_server, "_USUAL_PORT", taken)
        with local_server.local_server(True, None) as server:
            server.wait_until_ready()
            assert httpx.URL(server.address).port != taken
        other.setblocking(False)
        with pytest.raises(BlockingIOError):
            other.accept()


def test_the_port_is_ours_before_the_server_is_up_and_after_it_has_crashed(stand_in, monkeypatch, capsys):
    def assert_held():
        with pytest.raises(OSError, match="in use"):
            socket.create_server(("127.0.0.1", httpx.URL(server.address).port))

    monkeypatch.setattr(local_server, "_SECONDS_BETWEEN_CHECKS", 0.2)
    with local_server.local_server(False, None) as server:
        assert_held()
        server.wait_until_ready()
        first = answering_process(server)
        os.kill(first, 9)
        assert_held()
        assert answering_process(server) != first
    assert "Starting it again" in capsys.readouterr().err


def test_a_server_that_fails_to_start_is_quoted_without_its_password(stand_in):
    stand_in.write_text(
        f"import os; raise SystemExit('no room for ' + os.environ['{server_process.PASSWORD_VARIABLE}'])"
    )
    with local_server.local_server(False, None) as server, pytest.raises(SnfpError, match=r"no room for \*\*\*$"):
        server.wait_until_ready()


def test_the_folder_lasts_and_follows_prefect_home(temporary, monkeypatch):
    with server_folder() as first, server_folder() as second:
        assert first == second and first.parent == temporary
    assert first.stat().st_mode & 0o777 == 0o700
    monkeypatch.setenv("PREFECT_HOME", str(temporary / "chosen"))
    with server_folder() as chosen:
        assert chosen.parent == temporary / "chosen"


@pytest.mark.parametrize("fault", ["open", "link", "another user's"])
def test_a_folder_that_is_not_ours_alone_is_left_alone(fault, temporary, monkeypatch):
    with server_folder() as usual:
        pass
    if fault == "open":
        usual.chmod(0o777)
    elif fault == "link":
        usual.symlink_to(usual.rename(temporary / "elsewhere"))
    else:
        us = os.getuid()
        usual = usual.rename(usual.with_name(f"{usual.name.removesuffix(str(us))}{us + 1}"))
        monkeypatch.setattr(os, "getuid", lambda: us + 1)
    with server_folder() as folder:
        assert folder.resolve() != usual.resolve() and folder.stat().st_mode & 0o777 == 0o700
    assert not folder.exists()
