"""Connecting to a Dask cluster, and the checks that turn each mistake in its set-up into one line."""

import logging
import ssl
import warnings
from typing import Any

from lowrank_cli import __version__
from lowrank_cli.errors import LowrankError

CONNECT_SECONDS = 5
_TLS_SETTINGS = "DASK_DISTRIBUTED__COMM__TLS__CA_FILE, ...__CLIENT__CERT and ...__CLIENT__KEY"


def connect(dask: Any, address: str) -> Any:
    """A client of the module `distributed`."""
    for name in ("distributed", "distributed.client", "tornado"):
        logging.getLogger(name).setLevel(logging.CRITICAL)  # failures are reported once, by the caller
    if secure := address.startswith(("tls://", "wss://")):
        _check_certificates(dask, address)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings(
                "ignore", "Mismatched versions"
            )  # `check_software` names the one at fault
            return dask.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except Exception as error:  # what is raised depends on what listens there, and on its version
        raise LowrankError(_why_not_connected(error, address, secure)) from error


def _check_certificates(dask: Any, address: str) -> None:
    try:
        context = dask.Security().get_connection_args("client")["ssl_context"]
    except OSError as error:
        cause = (
            "they are not a certificate and its key" if isinstance(error, ssl.SSLError) else error.strerror
        )
        raise LowrankError(
            f"The certificates for {address} cannot be used: {cause}. Check the files in {_TLS_SETTINGS}."
        ) from error
    if context is None:
        raise LowrankError(f"{address} needs certificates, and none are set. Name them in {_TLS_SETTINGS}.")


def _why_not_connected(error: BaseException, address: str, secure: bool) -> str:
    first = error
    while cause := first.__cause__ or first.__context__:
        first = cause
    if not isinstance(error, OSError | ValueError):
        return (
            f"Cannot talk to the scheduler at {address}: {_first_line(error)}. "
            "Check the address, and that the same version of Dask runs there."
        )
    if (secure and not isinstance(first, ConnectionRefusedError | ValueError)) or isinstance(
        first, ssl.SSLError
    ):
        return (
            f"No TLS connection could be made to {address}. Check that the scheduler uses TLS, "
            "and that one authority signed its certificate and yours."
        )
    return (
        f"No Dask scheduler answers at {address}. Check the address, which looks like "
        "tcp://HOST:8786 or tls://HOST:8786, or start one with `dask scheduler`."
    )


def _first_line(error: BaseException) -> str:
    return str(error).strip().partition("\n")[0].rstrip(".") or type(error).__name__


def check_software(client: Any, address: str) -> None:
    """Tasks travel as pickled code, so Python is compared before any is sent: another may crash on it."""
    versions, scheduler = client.get_versions(), f"The scheduler at {address}"
    workers = {f"The worker at {worker}": found for worker, found in versions["workers"].items()}
    ours = _software(versions["client"])
    for place, found in ({scheduler: versions["scheduler"]} | workers).items():
        for name, version in _software(found).items():
            _check_same(place, name, version, ours[name])

    def lowrank_version() -> str | None:  # a nested function travels whole, and needs no lowrank there
        try:
            return str(__import__("lowrank_cli").__version__)
        except ImportError:
            return None

    _check_same(scheduler, "lowrank", client.run_on_scheduler(lowrank_version), __version__)
    for worker, version in client.run(lowrank_version).items():
        _check_same(f"The worker at {worker}", "lowrank", version, __version__)


def _software(versions: dict[str, Any]) -> dict[str, str | None]:
    packages = versions["packages"]
    return {"Python": ".".join(packages["python"].split(".")[:2]), "Dask": packages["distributed"]}


def _check_same(place: str, name: str, theirs: str | None, ours: str | None) -> None:
    if theirs != ours:
        found = f"{name} {theirs}" if theirs else f"no {name}"
        raise LowrankError(
            f"{place} has {found}, and this machine has {name} {ours}. "
            "Install the same on the scheduler and on every worker, and restart them."
        )
