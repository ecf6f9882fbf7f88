"""`watched.py FOLDER COMMAND ...`: runs ucran for the chaos run.

Its wall clock is off by the seconds in FOLDER/clock, and each decision that one of its stations
applies is logged in FOLDER/applied.
"""

import json
import sys
import time
from pathlib import Path

from ucran.cli.main import main


def follow_clock(path):
    real_ns = time.time_ns
    time.time_ns = lambda: real_ns() + int(path.read_text()) * 10**9
    time.time = lambda: time.time_ns() / 1e9


def log_decisions(path):
    from ucran_agents.session import AgentSession

    log, receive, catalogues = path.open("a", buffering=1), AgentSession.receive, {}

    def watched(session, message):
        if message.HasField("welcome"):
            catalogues[session] = {each.id: each for each in message.welcome.catalogue}
        answer = receive(session, message)
        if answer and answer.HasField("ack") and not answer.ack.refusal:
            holdings = session.backend.holdings()
            held = [catalogues[session][name] for name in holdings.remaining_bits]
            applied = {
                "station": session.station.id,
                "stamp": [message.decision.epoch, message.decision.slot],
                "spare_bits": holdings.capacity.storage_bits - sum(s.size_bits for s in held),
                "spare_hz": holdings.capacity.cpu_hz - sum(s.cpu_hz for s in held),
            }
            log.write(json.dumps(applied) + "\n")
        return answer

    AgentSession.receive = watched


if __name__ == "__main__":
    folder = Path(sys.argv.pop(1))
    follow_clock(folder / "clock")
    if sys.argv[1] == "agent":
        log_decisions(folder / "applied")
    main()
