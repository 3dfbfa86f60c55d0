"""Connecting to a Dask cluster, and the checks that turn each mistake in its set-up into one line."""

import logging
import ssl
import warnings
from collections.abc import Callable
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
            warnings.filterwarnings("ignore", "Mismatched versions")  # we name the one at fault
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
    reached = not isinstance(first, ConnectionRefusedError | ValueError)
    if (secure and reached) or isinstance(first, ssl.SSLError):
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


def other_dask(client: Any, address: str) -> str | None:
    """Where Dask has another version, which may or may not work."""
    return _difference(client, address, "Dask", lambda packages: packages["distributed"])


def check_software(client: Any, address: str) -> None:
    """Tasks travel as pickled code, so Python is compared before any is sent: another may crash on it."""
    _refuse(_difference(client, address, "Python", lambda found: ".".join(found["python"].split(".")[:2])))

    def lowrank_version() -> str | None:  # a nested function travels whole, and needs no lowrank there
        try:
            return str(__import__("lowrank_cli").__version__)
        except ImportError:
            return None

    found = _by_place(address, client.run_on_scheduler(lowrank_version), client.run(lowrank_version))
    _refuse(_first_other("lowrank", found, __version__))


def _difference(client: Any, address: str, name: str, version_in: Callable[[Any], str]) -> str | None:
    versions = client.get_versions()
    places = _by_place(address, versions["scheduler"], versions["workers"])
    found = {place: version_in(each["packages"]) for place, each in places.items()}
    return _first_other(name, found, version_in(versions["client"]["packages"]))


def _by_place(address: str, scheduler: Any, workers: dict[str, Any]) -> dict[str, Any]:
    of_workers = {f"The worker at {worker}": each for worker, each in workers.items()}
    return {f"The scheduler at {address}": scheduler} | of_workers


def _first_other(name: str, found: dict[str, Any], ours: str) -> str | None:
    for place, theirs in found.items():
        if theirs != ours:
            return (
                f"{place} has {f'{name} {theirs}' if theirs else f'no {name}'}, and this machine has {name} "
                f"{ours}. Install the same on the scheduler and on every worker, and restart them."
            )
    return None


def _refuse(fault: str | None) -> None:
    if fault:
        raise LowrankError(fault)
