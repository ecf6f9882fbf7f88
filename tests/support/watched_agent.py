"""`watched_agent.py LOG agent ...`: runs an agent, and logs each decision that it applies."""

import json
import sys
from pathlib import Path

from ucran.cli.main import main
from ucran_agents.session import AgentSession

if __name__ == "__main__":
    log, receive = Path(sys.argv.pop(1)).open("a", buffering=1), AgentSession.receive  # noqa: SIM115

    def watched(session, message):
        answer = receive(session, message)
        if answer and answer.HasField("ack") and not answer.ack.refusal:
            holdings = session.backend.holdings()
            applied = {
                "station": session.station.id,
                "stamp": [message.decision.epoch, message.decision.slot],
                "held": list(holdings.remaining_bits),
                "storage_bits": holdings.capacity.storage_bits,
                "cpu_hz": holdings.capacity.cpu_hz,
            }
            log.write(json.dumps(applied) + "\n")
        return answer

    AgentSession.receive = watched
    main()
