"""Passing a request on to its anchor, at another station.

Under TLS both ends show their station's certificate. That names a station and no host, and is not
marked for serving, so OpenSSL cannot judge the listening end. `_PeerConnector` does, before a byte
of the request is sent.
"""

import json
import math
import ssl
import time
from collections.abc import Iterable
from datetime import UTC, datetime
from functools import lru_cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import aiohttp
import structlog
from pydantic import Field, TypeAdapter, ValidationError
from pydantic.dataclasses import dataclass

from ucran_agents.gateway.relay import (
    FORWARDED,
    ClientRequest,
    GatewayError,
    UnreachableError,
    new_session,
    relay,
)
from ucran_agents.host.config import GatewaySettings
from ucran_model import InputError, limits
from ucran_model.scenario.fields import Amount, Id
from ucran_protos.tls import Credentials, identity_uri

_CONNECT_S = 1.0
_SHUN_S = 2.0  # after a peer could not be reached

log = structlog.get_logger()


@dataclass
class Forwarding:
    """What the first station tells the anchor of a request, as JSON in the header FORWARDED."""

    elapsed_s: Amount
    handover_s: Amount
    cluster: list[Id] = Field(max_length=limits.MAX_STATIONS)


_FORWARDING = TypeAdapter(Forwarding)


def read_forwarding(header: str) -> Forwarding:
    try:
        return _FORWARDING.validate_json(header)
    except ValidationError:
        raise GatewayError(400, f"the header {FORWARDED} is only for stations") from None


def check_protection(settings: GatewaySettings, credentials: Credentials | None) -> None:
    """Raises InputError if requests would pass between machines in plaintext unasked."""
    addresses = {f"peers.{name}": address for name, address in settings.peers.items()}
    for key, address in {"peer_listen": settings.peer_listen, **addresses}.items():
        if address and not (address.is_loopback or credentials or settings.insecure):
            raise InputError(
                f"gateway.{key}: {address} would carry requests between machines in plaintext; "
                "give the agent --tls, or add insecure = true on a network that you trust"
            )
    if credentials and settings.peers and not settings.peer_listen:
        raise InputError("gateway.peer_listen: missing; under --tls, peers connect to it")


def tls_context(credentials: Credentials, *, listens: bool) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if listens else ssl.PROTOCOL_TLS_CLIENT)
    context.minimum_version, context.check_hostname = ssl.TLSVersion.TLSv1_3, False
    context.verify_mode = ssl.CERT_REQUIRED if listens else ssl.CERT_NONE
    context.load_verify_locations(cadata=credentials.ca.decode())
    with TemporaryDirectory() as private:  # the ssl module reads a key only from a file
        path = Path(private, "station.pem")
        path.write_bytes(credentials.cert + credentials.key)
        context.load_cert_chain(path)
    return context


class Peers:
    """The stations of the local config. Make it and use it on the event loop."""

    def __init__(self, settings: GatewaySettings, credentials: Credentials | None) -> None:
        self._addresses, self._credentials = settings.peers, credentials
        self._sessions: dict[str, aiohttp.ClientSession] = {}
        self._shunned_s: dict[str, float] = {}  # until when

    async def close(self) -> None:
        for session in self._sessions.values():
            await session.close()

    def require_known(self, ssl_object: ssl.SSLObject) -> None:
        """Raises GatewayError unless a connection that came in is from one of the peers."""
        assert self._credentials
        if fault := _fault(self._credentials, ssl_object, self._addresses):
            raise GatewayError(403, fault)

    async def forward(self, request: ClientRequest, station_id: str) -> bool:
        """False if that station did not get the request. Raises GatewayError if it broke off."""
        now_s, address = time.monotonic(), self._addresses.get(station_id)
        if address is None:
            log.warning("an anchor is not in gateway.peers; serving here", anchor=station_id)
        if address is None or now_s < self._shunned_s.get(station_id, -math.inf):
            return False
        facts = Forwarding(now_s - request.start_s, request.handover_s, list(request.cluster))
        url = (
            f"http{'s' if self._credentials else ''}://{address}{request.http.rel_url.raw_path_qs}"
        )
        session, headers = self._session(station_id), {FORWARDED: json.dumps(vars(facts))}
        try:
            await relay(request, session, f"the anchor {station_id!r}", url, {}, headers)
        except UnreachableError as error:
            log.warning("an anchor is unreachable; serving here", reason=str(error))
            self._shunned_s[station_id] = time.monotonic() + _SHUN_S
            return False
        return True

    def _session(self, station_id: str) -> aiohttp.ClientSession:
        if station_id not in self._sessions:
            connector = (
                _PeerConnector(self._credentials, station_id)
                if self._credentials
                else aiohttp.TCPConnector(limit=0)
            )
            self._sessions[station_id] = new_session(connector, _CONNECT_S)
        return self._sessions[station_id]


class _PeerConnector(aiohttp.TCPConnector):
    def __init__(self, credentials: Credentials, station_id: str) -> None:
        super().__init__(limit=0, ssl=tls_context(credentials, listens=False))
        self._credentials, self._station_id = credentials, station_id

    async def connect(self, *arguments: Any, **keywords: Any) -> aiohttp.connector.Connection:
        connection = await super().connect(*arguments, **keywords)
        transport = connection.transport
        ssl_object = transport.get_extra_info("ssl_object") if transport else None
        if fault := _fault(self._credentials, ssl_object, [self._station_id]):
            connection.close()
            raise UnreachableError(502, f"the anchor {self._station_id!r} was refused: {fault}")
        return connection


def _fault(own: Credentials, ssl_object: ssl.SSLObject | None, station_ids: Iterable[str]) -> str:
    """Why the other end of a connection is none of `station_ids`, or ""."""
    certificate = ssl_object.getpeercert(binary_form=True) if ssl_object else None
    uris = _trusted_uris(own, certificate, int(time.time() // 60)) if certificate else set()
    if not uris:
        return "its certificate is missing, out of date or from another CA"
    if uris.isdisjoint(identity_uri("station", each) for each in station_ids):
        return (
            f"its certificate is for {min(uris)}, which is not that of a station in gateway.peers"
        )
    return ""


@lru_cache(maxsize=1024)
def _trusted_uris(own: Credentials, certificate: bytes, minute: int) -> set[str]:
    """The identities in a certificate from our CA or one of our own intermediates."""
    from ucran_protos import pem  # only now: a process without TLS saves the memory

    other, end = ssl.DER_cert_to_PEM_cert(certificate).encode(), b"-----END CERTIFICATE-----"
    issuers = own.ca + own.cert.partition(end)[2]
    try:
        fault = pem.certificate_fault(issuers, other, datetime.fromtimestamp(60 * minute, UTC))
        return set() if fault else set(pem.uris(other))
    except ValueError:
        return set()
