"""One client's request, and passing it to a server whose answer streams back."""

import asyncio
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import aiohttp
from aiohttp import web
from multidict import CIMultiDict
from yarl import URL

USER, SERVED_BY, ANCHOR = "Ucran-User", "Ucran-Served-By", "Ucran-Anchor"
ERROR, FORWARDED = "Ucran-Error", "Ucran-Forwarded"

# These describe one connection (RFC 9110, 7.6.1), or are the gateway's own to write.
_HOP_BY_HOP = frozenset(
    {"connection", "keep-alive", "te", "trailer", "transfer-encoding", "upgrade"}
    | {"proxy-authenticate", "proxy-authorization", "proxy-connection"}
)
_NOT_FROM_CLIENTS = _HOP_BY_HOP | {"content-length", "expect", "host", FORWARDED.lower()}


class GatewayError(Exception):
    """The gateway's own answer to a request that it could not serve."""

    def __init__(self, status: int, reason: str) -> None:
        super().__init__(reason)
        self.status = status

    def response(self) -> web.Response:
        headers = {ERROR: "true", "X-Content-Type-Options": "nosniff"}
        if self.status == 503:
            headers["Retry-After"] = "1"
        return web.Response(status=self.status, text=f"{self}\n", headers=headers)


class UnreachableError(GatewayError):
    """No connection was made, so the request may safely go elsewhere."""


@dataclass(slots=True)
class ClientRequest:
    """A request, and what has become of it so far. Times are on the monotonic clock."""

    http: web.BaseRequest
    user_id: str
    service_id: str
    path: str  # with its query, as the service is to see it; it starts with a slash
    slot: int
    start_s: float
    body: bytes = b""
    cluster: Sequence[str] = ()
    handover_s: float = 0.0
    uplink_s: float = 0.0
    queue_s: float = 0.0
    answer: web.StreamResponse | None = None  # once it has begun

    @property
    def bits(self) -> float:
        return 8.0 * (len(self.body) or self.http.content_length or 0)


def new_session(connector: aiohttp.TCPConnector, connect_s: float) -> aiohttp.ClientSession:
    """A client that adds nothing to a request, and keeps nothing of an answer."""
    return aiohttp.ClientSession(
        connector=connector,
        timeout=aiohttp.ClientTimeout(total=None, connect=connect_s),
        cookie_jar=aiohttp.DummyCookieJar(),
        auto_decompress=False,
        skip_auto_headers=("Accept", "Accept-Encoding", "Content-Type", "User-Agent"),
    )


async def relay(
    request: ClientRequest,
    session: aiohttp.ClientSession,
    name: str,
    url: str,
    answer_headers: Mapping[str, str],
    request_headers: Mapping[str, str] | None = None,
) -> int:
    """Send `request` to `url`, stream the answer to the client, and return its status.

    Raises GatewayError, in whose text the server is called `name`.
    """
    headers = _without(request.http.headers, _NOT_FROM_CLIENTS)
    headers.update(request_headers or {})
    try:
        async with session.request(
            request.http.method,
            URL(url, encoded=True),
            data=request.body or None,
            headers=headers,
            allow_redirects=False,
        ) as upstream:
            headers = _without(upstream.headers, _HOP_BY_HOP)
            headers.update(answer_headers)
            await _stream(request, upstream, headers)
            return upstream.status
    except (aiohttp.ClientConnectorError, aiohttp.ConnectionTimeoutError) as error:
        raise UnreachableError(502, f"{name} cannot be reached: {error}") from None
    except (aiohttp.ClientError, ConnectionError) as error:
        raise GatewayError(502, f"{name} broke off: {error}") from None


async def sleep_until(time_s: float) -> None:
    if (left_s := time_s - time.monotonic()) > 0:
        await asyncio.sleep(left_s)


async def _stream(
    request: ClientRequest, upstream: aiohttp.ClientResponse, headers: CIMultiDict[str]
) -> None:
    status, content = upstream.status, upstream.content
    if content.is_eof():  # it is all here, so the handler can return it in one write
        body = await content.read()
        request.answer = web.Response(status=status, headers=headers, body=body or None)
        return
    request.answer = answer = web.StreamResponse(status=status, headers=headers)
    chunk = b""
    while True:
        try:
            await answer.prepare(request.http)
            await answer.write(chunk)
        except ConnectionError:  # the client has left, which is no failure of the server's
            return
        if not (chunk := await content.readany()):
            return


def _without(headers: Mapping[str, str], names: frozenset[str]) -> CIMultiDict[str]:
    dropped = names.union(map(str.strip, headers.get("Connection", "").lower().split(",")))
    return CIMultiDict([each for each in headers.items() if each[0].lower() not in dropped])
