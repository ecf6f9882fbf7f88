"""A policy that any release can run without compiling a kernel."""

import numpy as np

from ucran_controller import Policy
from ucran_model import Decision


class Plain(Policy):
    """A user gets its strongest station that has room. Stations hold the first service."""

    def decide(self, problem, effort):
        decision = Decision.idle(problem)
        room = problem.stations.max_users - problem.users.background_clusters.sum(axis=0)
        for user, snr in enumerate(problem.snr[: problem.task_count] * problem.candidates):
            if (snr := snr * (room > 0)).any():
                decision.serves[user, np.argmax(snr)] = True
                room[np.argmax(snr)] -= 1
        stations, services = problem.stations, problem.services
        has_storage = stations.storage_bits >= services.size_bits[0]
        decision.holds[:, 0] = has_storage & (stations.cpu_hz >= services.cpu_hz[0])
        return decision
