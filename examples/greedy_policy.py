"""Try it: ucran compare campus --policies jo-cdsd,examples/greedy_policy.py:Greedy"""

import numpy as np

from ucran import CachePlanner, Policy


class Greedy(Policy):
    """Each user takes its strongest stations, and `jo-cdsd` places the services for them.

    A station counts as `margin_db` stronger if it serves the user already, which saves handovers.
    The strongest station that has the user's service ready always gets a place.
    """

    def __init__(self, margin_db=4.0):
        self.margin_db = margin_db
        self.caches = CachePlanner()

    def prepare(self, control):
        self.caches.prepare(control)

    def decide(self, problem, effort):
        bonus = 10 ** (self.margin_db / 10 * problem.present_clusters)
        strength = problem.mean_snr * bonus * problem.candidates  # [tasks, stations]
        hosts = strength * problem.ready.T[problem.tasks.service]
        is_best_host = (hosts > 0) & (hosts == hosts.max(axis=1, keepdims=True, initial=0))
        rank = np.lexsort((-strength, ~is_best_host), axis=1).argsort(axis=1)
        serves = (rank < problem.control.max_cluster_size) & problem.candidates
        return self.caches.decide(problem, serves, effort)  # this also repairs the clusters
