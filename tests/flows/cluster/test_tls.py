"""Certificates: the local cluster's own, and those for a scheduler of the user's."""

import psutil
import pytest
from distributed import LocalCluster, Security

from snfp.flows.cluster import tls
from snfp.flows.cluster.dask_runner import open_runner
from snfp.flows.config.loading import load_config
from snfp_core.errors import InputError
from tests.flows.strangers import listening_ports, refuses_strangers


def in_this_process(**options):
    return LocalCluster(processes=False, n_workers=1, host="127.0.0.1", dashboard_address="127.0.0.1:0", **options)


@pytest.fixture(scope="module")
def cluster():
    with in_this_process(security=True, protocol="tls") as cluster:
        yield cluster


def with_tls(config, trusted, shown, key=None):
    """The credentials of a config whose [tls] table names new files."""
    texts = {"ca_file": trusted.tls_ca_file, "cert": shown.tls_client_cert, "key": (key or shown).tls_client_key}
    for name, text in texts.items():
        (config.parent / f"{name}.pem").write_text(text)
    table = "".join(f'{name} = "{name}.pem"\n' for name in texts)
    config.write_text(f"{config.read_text().partition('[tls]')[0]}[tls]\n{table}")
    return tls.from_config(load_config(config).main.tls)


def ask(address, credentials):
    with open_runner(scheduler=address, credentials=credentials) as runner:
        return list(runner.map(abs, [-1]))


def test_the_files_of_the_config_open_a_tls_cluster_and_no_others_do(cluster, config):
    address, right, wrong = cluster.scheduler_address, cluster.security, Security.temporary()
    assert ask(address, with_tls(config, right, right)) == [1]
    with pytest.raises(InputError, match="refuse each other's certificates"):
        ask(address, with_tls(config, wrong, right))
    with pytest.raises(InputError, match="key must be the private key of cert"):
        ask(address, with_tls(config, right, right, key=wrong))
    with pytest.raises(InputError, match=r"not encrypted.*Use tls://127"):
        ask(address.replace("tls", "tcp"), with_tls(config, right, right))
    credentials = with_tls(config, right, right)
    (config.parent / "key.pem").unlink()
    with pytest.raises(InputError, match=r"\[tls\] key: .*key.pem: No such file"):
        ask(address, credentials)


def test_tls_without_certificates_is_explained(cluster):
    with pytest.raises(InputError, match=r"needs certificates.*\[tls\]"):
        ask(cluster.scheduler_address, None)


def test_a_key_in_memory_is_never_shown(cluster):
    credentials = tls.from_security(cluster.security)
    assert "PRIVATE KEY" in credentials.key and "PRIVATE KEY" not in repr(credentials)


def test_an_open_cluster_gets_a_warning_and_fails_the_check_of_ports(capsys):
    before = listening_ports([psutil.Process()])
    with in_this_process(protocol="tcp") as cluster:
        assert ask(cluster.scheduler_address, None) == [1]
        ports = listening_ports([psutil.Process()]) - before
        assert len(ports) >= 3 and not any(map(refuses_strangers, ports))
    assert "asks for no certificate" in capsys.readouterr().err
