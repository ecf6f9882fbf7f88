"""Mutual TLS from a credentials folder: ca.pem, cert.pem and key.pem.

A certificate names its holder in a URI, `ucran://ROLE/ID`, with the id percent-encoded. That of
an agent which runs several stations has one URI for each.
"""

from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeAlias
from urllib.parse import quote

import grpc

from ucran_model import InputError

Role: TypeAlias = Literal["controller", "station", "operator"]

# Words in gRPC's account of a failed connection, and what they mean to a client. First match wins.
_CONTROLLER_FAULTS = {
    "certificate has expired": "the controller's certificate has expired",
    "not yet valid": "the controller's certificate is not valid yet; check both clocks",
    "CERTIFICATE_VERIFY_FAILED": (
        "the controller's certificate is from another CA than ca.pem; both ends need "
        "credentials from the same `ucran certs` folder"
    ),
    "Hostname Verification": (
        "the controller's certificate does not name this host; connect by a name that was "
        "given to `ucran certs --host`"
    ),
    "WRONG_VERSION_NUMBER": "the controller does not speak TLS; give --tls to both ends or neither",
}
# All that a client learns when the controller refuses its handshake.
_HUNG_UP = ("Socket closed", "Connection reset", "Broken pipe")


class Credentials(NamedTuple):
    """PEM files' contents."""

    ca: bytes
    cert: bytes
    key: bytes

    @classmethod
    def read(cls, folder: Path) -> "Credentials":
        """Refuses damaged files, but not a certificate out of date: the clock may yet be set."""
        from ucran_protos import pem  # only now: a process without TLS saves the memory

        return cls(*pem.read_folder(folder))

    def uris(self) -> list[str]:
        """The identities in the certificate."""
        from ucran_protos import pem

        return pem.uris(self.cert)

    def fault(self) -> str | None:
        """Why a peer that trusts the same CA would refuse the certificate now, if it would."""
        from ucran_protos import pem

        return pem.certificate_fault(self.ca, self.cert, datetime.now(UTC))

    def require_controller(self) -> None:
        if identity_uri("controller") not in self.uris():
            raise InputError("--tls: this is no controller's certificate; use DIR/controller")
        if fault := self.fault():
            raise InputError(f"--tls: {fault}")

    def for_server(self) -> grpc.ServerCredentials:
        self.require_controller()
        return grpc.ssl_server_credentials([(self.key, self.cert)], self.ca, True)

    def for_channel(self) -> grpc.ChannelCredentials:
        return grpc.ssl_channel_credentials(self.ca, self.key, self.cert)


class RenewableCredentials:
    """A server's credentials, which may be replaced. Open connections keep the old ones."""

    def __init__(self, credentials: Credentials) -> None:
        credentials.require_controller()
        self._newest = self._served = credentials

    def renew(self, credentials: Credentials) -> bool:
        """Whether they differ from the present ones."""
        before, self._newest = self._newest, credentials
        return credentials != before

    def for_server(self) -> grpc.ServerCredentials:
        fetch: Any = self._fetch  # the type stubs lack the None that stands for no change
        return grpc.dynamic_ssl_server_credentials(self._configuration(), fetch, True)

    def _fetch(self) -> grpc.ServerCertificateConfiguration | None:
        """gRPC calls this before each handshake, on a thread of its own."""
        return None if self._newest == self._served else self._configuration()

    def _configuration(self) -> grpc.ServerCertificateConfiguration:
        ca, cert, key = self._served = self._newest
        return grpc.ssl_server_certificate_configuration([(key, cert)], ca)


def identity_uri(role: Role, name: str = "") -> str:
    """How a certificate names its holder. With no `name`, the prefix that a role's URIs share."""
    return f"ucran://{role}/{quote(name, safe='')}"


def explain_failure(credentials: Credentials | None, details: str) -> str:
    """The cause and the fix if TLS is why a call failed with `details`; otherwise `details`."""
    if "failed to connect" not in details:
        return details
    hung_up = any(words in details for words in _HUNG_UP)
    if credentials is None:
        advice = "the controller hung up; if it runs with --tls, it needs a certificate: give --tls"
        return advice if hung_up else details
    for words, meaning in _CONTROLLER_FAULTS.items():
        if words in details:
            return meaning
    if fault := credentials.fault():
        return fault
    if identity_uri("controller") in credentials.uris():
        return "--tls holds the controller's certificate; use a station's or an operator's"
    return details
