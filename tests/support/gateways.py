"""Stations with gateways in this process, for tests that play their controller and clients."""

import contextlib
import http.client
import json
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from support import http_service
from support.processes import wait_for
from ucran_agents import Assignment, Decision, Network, Outcome, Service
from ucran_agents.gateway.station import GatewayStation
from ucran_agents.host.config import parse_config

DETECTOR = Service("detector", 1e6, 1e9, 1.0)
RUN = f'run = ["{sys.executable}", "-S", "{http_service.__file__}", "{{port}}"]\n'
HEALTH = 'health = "/healthz"\n'


class Answer(NamedTuple):
    status: int
    headers: http.client.HTTPMessage
    body: bytes

    @property
    def served_by(self):
        return self.headers["Ucran-Served-By"]

    @property
    def seen(self):
        """The request, as the service saw it."""
        return json.loads(self.body)


def ask(address, path="/detector/", body=b"x", headers=None, method="POST", context=None):
    connection = (
        http.client.HTTPSConnection(*address, timeout=60, context=context)
        if context
        else http.client.HTTPConnection(*address, timeout=60)
    )
    with contextlib.closing(connection):
        connection.request(
            method, path, body, {"Ucran-User": "ue7"} if headers is None else headers
        )
        answer = connection.getresponse()
        return Answer(answer.status, answer.headers, answer.read())


def requests_in(folder):
    file = folder / "requests"
    return file.read_text().splitlines() if file.exists() else []


def network_of(*services, standing=True):
    return Network(1, {each.id: each for each in services}, 0.1, False, 2e7, 60.0, standing)


class PlayedGateway:
    def __init__(self, home, text, tls):
        home.mkdir(exist_ok=True)
        self.home, self.events = home, []
        self.backend = GatewayStation(parse_config(text.encode(), home / "host.toml"), home, tls)
        self.backend.join(network_of(DETECTOR))

    def ask(self, *arguments, **options):
        return ask(self.backend.address, *arguments, **options)

    def order(self, *services, **anchors):
        standing = [Assignment(user, (name,), name, True) for user, name in anchors.items()]
        self.backend.apply(Decision(0, (), services, standing))

    def is_ready(self):
        return self.backend.holdings().remaining_bits.get("detector") == 0

    def load(self, service=DETECTOR):
        self.order(service)
        wait_for(self.is_ready, "the copy to be ready")
        return self

    def collected(self, kind):
        self.events += self.backend.outcomes()
        return [each for each in self.events if isinstance(each, kind)]

    def outcomes(self, count):
        wait_for(lambda: len(self.collected(Outcome)) >= count, f"{count} outcomes")
        return self.collected(Outcome)

    def results(self, count):
        return [each.result for each in self.outcomes(count)]


class Gateways(contextlib.ExitStack):
    """Starts stations that share one cloud. `later` makes a call in the background."""

    def __init__(self, folder):
        super().__init__()
        self.folder, self.cloud = folder, folder / "cloud"
        self.cloud.mkdir()
        server = self.enter_context(http_service.server(0, self.cloud))
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        self.callback(server.shutdown)
        self.cloud_url = f"http://127.0.0.1:{server.server_port}"
        self.later = self.enter_context(ThreadPoolExecutor(16)).submit

    def start(self, name="bs0", gateway="", service=RUN + HEALTH, cloud=None, tls=None):
        cloud = self.cloud_url if cloud is None else cloud
        text = f"""
            id = "{name}"
            cache = {{ folder = "cache", quota = "100 MB", cpu = "6 GHz" }}
            [gateway]
            {"" if gateway.startswith("listen") else 'listen = "127.0.0.1:0"'}
            {gateway}
            [services.detector]
            {f'cloud = "{cloud}"' if cloud else ""}
            {service}
        """
        station = PlayedGateway(self.folder / name, text, tls)
        self.callback(station.backend.close)
        for folder in (station.home, self.cloud):
            self.callback((folder / "release").touch)
        return station
