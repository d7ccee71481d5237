"""What another user of the machine gets from the ports and files of a run that the test has started."""

import socket
import ssl
from contextlib import suppress

import psutil

REQUEST = b"GET /api/hello HTTP/1.1\r\nHost: 127.0.0.1\r\nConnection: close\r\n\r\n"


def listening_ports(processes):
    ports = set()
    for process in processes:
        with suppress(psutil.Error):
            ports |= {entry.laddr.port for entry in process.net_connections() if entry.status == psutil.CONN_LISTEN}
    return ports


def refuses_strangers(port):
    """Whether a client without the secret gets nothing, or "401", both in plain text and over TLS.

    An open Dask port would greet the client, and an open web port would give another status.
    """
    answers = (_answer(port, over_tls) for over_tls in (False, True))
    return all(not answer or answer.startswith((b"HTTP/1.1 401", b"\x15\x03")) for answer in answers)  # a TLS alert


def _answer(port, over_tls):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = False
    context.verify_mode = ssl.CERT_NONE
    with socket.create_connection(("127.0.0.1", port), timeout=60) as plain:
        try:
            with context.wrap_socket(plain) if over_tls else plain as connection:
                connection.sendall(REQUEST)
                return connection.recv(100)
        except (ssl.SSLError, ConnectionError):
            return b""


def readable_by_others(*folders):
    return [path for folder in folders for path in folder.rglob("*") if path.lstat().st_mode & 0o077]
