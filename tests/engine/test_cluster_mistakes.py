"""Mistakes in setting up a cluster, each of which gets one line. The clusters are real, on the loopback."""

import re
import shutil
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import MagicMock

import numpy as np
import pytest

from lowrank_cli import __version__
from lowrank_cli.bench.local_cluster import local_cluster
from lowrank_cli.engine.operators import connection
from lowrank_cli.errors import LowrankError
from tests.support import planted

dask, distributed = pytest.importorskip("dask"), pytest.importorskip("distributed")
MANUAL = Path(__file__).parents[2] / "man/large.md"


@pytest.fixture
def factor(lowrank):
    np.save("A.npy", planted(0.5 ** np.arange(20), (60, 20)))

    def call(address, status=1):
        run = lowrank("factor", "A.npy", "--scheduler", address, "--json", status=status)
        assert len(run.err.splitlines()) == status or not status
        return run.err if status else run.record

    return call


@pytest.mark.slow
def test_lowrank_missing_or_of_another_version_is_named_with_its_place(factor):
    def uninstall():
        sys.modules["lowrank_cli"] = None

    def install(version):
        sys.modules["lowrank_cli"] = type("Package", (), {"__version__": version})

    with local_cluster(1) as cluster, distributed.Client(cluster.address, set_as_default=False) as client:
        for place, run in (("worker", client.run), ("scheduler", client.run_on_scheduler)):
            run(install, "0.0.1")
            expected = (
                f"The {place} at tcp://.* has lowrank 0.0.1, and this machine has lowrank {__version__}"
            )
            assert re.search(expected, factor(cluster.address))
            run(uninstall)
            assert re.search(f"The {place} at tcp://.* has no lowrank", factor(cluster.address))


@pytest.mark.parametrize("place", ["scheduler", "worker"])
def test_another_python_is_refused_before_any_code_is_sent(place):
    ours = {"python": "3.11.7.final.0"}
    found = {"scheduler": {"python": "3.11.2.final.0"}, "worker": ours, place: {"python": "3.12.1.final.0"}}
    client = MagicMock()
    client.get_versions.return_value = {
        "client": {"packages": ours},
        "scheduler": {"packages": found["scheduler"]},
        "workers": {"there": {"packages": found["worker"]}},
    }
    with pytest.raises(LowrankError, match=f"The {place} at there has Python 3.12, and this .* Python 3.11"):
        connection.check_software(client, "there")
    assert not (client.run.called or client.run_on_scheduler.called)


@pytest.mark.slow
def test_another_dask_is_a_warning_while_it_works_and_the_cause_if_it_does_not(lowrank, factor, monkeypatch):
    def older(client, true_versions=distributed.Client.get_versions):
        versions = true_versions(client)
        versions["scheduler"]["packages"]["distributed"] = "2025.0.9"
        return versions

    monkeypatch.setattr(distributed.Client, "get_versions", older)
    with local_cluster(1) as cluster:
        run = lowrank("factor", "A.npy", "--scheduler", cluster.address)
        assert re.search("warning: The scheduler at .* has Dask 2025.0.9, and this machine", run.err)
        monkeypatch.setattr(distributed.Client, "run", MagicMock(side_effect=TypeError))
        assert re.search("The cluster failed. The scheduler at .* Dask 2025.0.9", factor(cluster.address))


@contextmanager
def settings(monkeypatch, variables):
    """As if this process, and those that it starts, had begun with these variables."""
    with monkeypatch.context() as patch:
        for name, value in variables.items():
            patch.setenv(name, value)
        keys = {
            name.removeprefix("DASK_").lower().replace("__", "."): each for name, each in variables.items()
        }
        with dask.config.set(keys):
            yield


def certificates(folder):
    """The variables that the manual's own commands set."""
    folder.mkdir()
    script = next(part for part in MANUAL.read_text().split("```") if part.startswith("sh\nopenssl"))
    done = subprocess.run(["bash", "-ec", script[3:] + "env"], cwd=folder, capture_output=True, check=True)
    return dict(re.findall(r"^(DASK_DISTRIBUTED__COMM\w+)=(.*)", done.stdout.decode(), re.MULTILINE))


@pytest.mark.slow
@pytest.mark.skipif(not (shutil.which("openssl") and shutil.which("bash")), reason="needs openssl and bash")
def test_tls_works_as_the_manual_says_and_each_mistake_gets_one_line(factor, monkeypatch, tmp_path):
    ours, strangers = certificates(tmp_path / "ours"), certificates(tmp_path / "strangers")
    authority = "DASK_DISTRIBUTED__COMM__TLS__CA_FILE"
    mistakes = [
        ({authority: ""}, "needs certificates, and none are set"),
        ({authority: "absent.pem"}, "cannot be used: No such file"),
        ({authority: "A.npy"}, "cannot be used: they are not a certificate"),
        (strangers, "No TLS connection could be made"),
    ]
    with settings(monkeypatch, ours), local_cluster(1, "tls") as cluster:
        assert cluster.address.startswith("tls://127.0.0.1")
        assert factor(cluster.address, status=0)["converged"]
        monkeypatch.setattr(connection, "CONNECT_SECONDS", 1)
        for variables, message in mistakes:
            with settings(monkeypatch, variables):
                assert message in factor(cluster.address)
        assert "tls://HOST:8786" in factor(cluster.address.replace("tls", "tcp"))
