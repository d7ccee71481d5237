"""Hosts that are Linux network namespaces, on a switch that joins them to each other and to nothing else."""

import shutil
import subprocess
import uuid

import pytest

from tests.flows.support import environment


class Network:
    def __init__(self, stack):
        self._stack = stack
        self._prefix = f"snfp-{uuid.uuid4().hex[:8]}-"
        self.addresses = {}
        if not shutil.which("ip"):
            pytest.skip("network namespaces need Linux's ip command")
        try:
            self._add_namespace("switch")
            self._ip("switch", "link add name wires up type bridge")
        except subprocess.CalledProcessError as error:
            pytest.skip(f"network namespaces can't be made here: {error.stderr.strip()}")

    def add_host(self, name):
        self.addresses[name] = f"192.0.2.{len(self.addresses) + 1}"  # a range that is reserved for examples
        self._add_namespace(name)
        self._ip("switch", f"link add name {name} type veth peer name eth0 netns {self._prefix}{name}")
        self._ip("switch", f"link set {name} master wires up")
        self._ip(name, f"address add {self.addresses[name]}/24 dev eth0")
        self._ip(name, "link set eth0 up")
        self._ip(name, "link set lo up")

    def start(self, host, *command, output=subprocess.DEVNULL, **variables):
        command = ["ip", "netns", "exec", self._prefix + host, *map(str, command)]
        process = subprocess.Popen(
            command, env=environment(**variables), stdout=output, stderr=subprocess.STDOUT, text=True
        )
        self._stack.enter_context(process)
        self._stack.callback(process.kill)
        return process

    def cut_off(self, host):
        """Its packets vanish from now on, and nobody is told."""
        self._ip("switch", f"link set {host} nomaster")

    def _add_namespace(self, name):
        _run("ip", "netns", "add", self._prefix + name)
        self._stack.callback(_run, "ip", "netns", "delete", self._prefix + name)

    def _ip(self, namespace, command):
        _run("ip", "-n", self._prefix + namespace, *command.split())


def _run(*command):
    subprocess.run(command, check=True, capture_output=True, text=True)
