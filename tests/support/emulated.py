"""Emulated stations that have a session each, as they do on streams of their own."""

from ucran_agents.emulated.link import EmulatorLink
from ucran_agents.emulated.station import EmulatedSession


def emulated_sessions(exchange, count):
    """Lease up to `count` stations from an emulator that is in this process."""
    link = EmulatorLink(lambda request, timeout_s: exchange(request))
    link.stations = link.leased(exchange(link.lease_request(count)))
    return [EmulatedSession(station, link) for station in link.stations]
