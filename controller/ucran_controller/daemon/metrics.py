"""Every Prometheus metric. Their names are public; docs/metrics.md explains them."""

import time
from collections.abc import Iterable, Iterator

import prometheus_client as prometheus
from prometheus_client.core import GaugeMetricFamily, InfoMetricFamily, Metric
from prometheus_client.registry import Collector

from ucran_controller.loop.accounting import OUTCOMES, STAGES, EndedTask
from ucran_controller.loop.decisions import Failure
from ucran_controller.loop.slot_loop import SlotLoop
from ucran_controller.loop.state import SlotResult, Usage
from ucran_controller.storage.journal import FILES
from ucran_protos.checks import FaultKind

PHASES = ("report", "merge", "decide", "dispatch", "acknowledge", "account")
_RESOURCES = ("copy", "backhaul")
SESSION_ERRORS = ("hello", "duplicate_id", "certificate", "over_limit", "flood", "stalled")


def _steps(mantissas: Iterable[float], first_power: int, last_power: int) -> list[float]:
    powers = range(first_power, last_power + 1)
    return [float(f"{mantissa}e{power}") for power in powers for mantissa in mantissas]


_DELAY_BUCKETS_S = (0.001, 0.003, *_steps((1, 1.5, 2, 3, 5, 7), -2, 1), 100)
_SOLVE_BUCKETS_S = (*_steps((1, 2, 5), -4, 0), 10)
_GAP_BUCKETS = (1e-6, *_steps((1, 2, 5), -3, -1), 1)


class Metrics:
    def __init__(self, loop: SlotLoop, expected_stations: int) -> None:
        prometheus.disable_created_metrics()  # type: ignore[no-untyped-call]
        self.registry = prometheus.CollectorRegistry()
        self._present = _Present(loop, expected_stations)
        self.registry.register(self._present)
        prometheus.ProcessCollector(registry=self.registry)
        counter, by, histogram = self._counter, self._counters_by, self._histogram

        self._slots = counter("slots", "Slots finished.")
        self._slots.inc(loop.progress.slots)
        self._spend = counter("cache_spend", "Cache cost, summed over slots.")
        self._spend.inc(loop.progress.cost)
        self._missed = counter("missed_deadlines", "Slots whose decision was not ready in time.")
        self._late = counter("reports_late", "Ticks that a station did not answer in time.")
        self._absent = counter("reports_absent", "Ticks answered with nothing to report.")
        self._load_failures = counter("load_failures", "Services that a station failed to load.")
        self._handovers = counter("handovers", "Stations that joined a user's cluster.")
        self._user_s = counter("user_seconds", "Time for which users were present.")
        self._busy_s = by("resource", _RESOURCES, "busy_seconds", "Time spent on tasks.")
        self._offered_s = by("resource", _RESOURCES, "available_seconds", "Time in service.")
        self._tasks = by("outcome", OUTCOMES, "tasks", "Tasks that ended.")
        self._fallbacks = by("reason", Failure, "fallbacks", "Slots decided by the fallback.")
        self._decisions = by(
            "result", ("applied", "refused", "unacknowledged"), "decisions", "Stations' decisions."
        )
        self.rejected = by("reason", FaultKind, "reports_rejected", "Messages that were refused.")
        self.session_errors = by(
            "reason", SESSION_ERRORS, "session_errors", "Streams that were refused or cut off."
        )
        self.write_errors = by("file", FILES, "write_errors", "Writes to disk that failed.")
        self.reloads = by(
            "result", ("applied", "refused"), "reloads", "Reloads that were asked for."
        )
        self.phase_s = by("phase", PHASES, "slot_phase_seconds", "Time spent in slots, by phase.")

        self._delay = histogram("task_delay_seconds", "Delay of tasks.", _DELAY_BUCKETS_S)
        stages = histogram(
            "task_stage_delay_seconds", "Delay of tasks, by stage.", _DELAY_BUCKETS_S, "stage"
        )
        self._stages = {f"{stage}_s": stages.labels(stage) for stage in STAGES}
        self._predicted = histogram(
            "predicted_task_delay_seconds", "Delay that the model expected.", _DELAY_BUCKETS_S
        )
        self._solve = histogram("solve_duration_seconds", "Time to decide.", _SOLVE_BUCKETS_S)
        self._gap = histogram("solve_gap_ratio", "Gap to the proven lower bound.", _GAP_BUCKETS)
        self._cluster = histogram("cluster_stations", "Stations in a task's cluster.", range(9))

    def observe_slot(self, result: SlotResult) -> None:
        self._present.last, self._present.last_at_s = result, time.time()
        self._spend.inc(result.cost)
        self._observe_usage(result.usage)
        self._missed.inc(result.missed_deadline)
        self._late.inc(len(result.late))
        self._absent.inc(len(result.absent))
        self._load_failures.inc(result.load_failures)
        self._decisions["applied"].inc(len(result.applied))
        self._decisions["refused"].inc(len(result.refusals))
        self._decisions["unacknowledged"].inc(len(result.unacknowledged))
        if result.policy_result.failure:
            self._fallbacks[result.policy_result.failure].inc()
        if result.policy_result.failure is not Failure.BUSY:
            self._solve.observe(result.solve_s)
        for size in result.decision.serves.sum(axis=1).tolist():
            self._cluster.observe(size)
        self.observe_tasks(result.ended)
        self._slots.inc()

    def observe_prediction(self, result: SlotResult) -> None:
        """Evaluates the model, which may take long. Any thread may call it."""
        if (gap := result.gap) is not None:
            self._gap.observe(gap)
        for delay_s in (result.predicted.uplink_s + result.predicted.processing_s).tolist():
            self._predicted.observe(delay_s)

    def observe_tasks(self, ended: list[EndedTask]) -> None:
        for task in ended:
            self._tasks[task.outcome].inc()
            self._delay.observe(task.delay_s)
            for stage, histogram in self._stages.items():
                histogram.observe(getattr(task, stage))

    def _observe_usage(self, usage: Usage) -> None:
        self._handovers.inc(usage.handovers)
        self._user_s.inc(usage.user_s)
        for resource in _RESOURCES:
            self._busy_s[resource].inc(getattr(usage, f"{resource}_busy_s"))
            self._offered_s[resource].inc(getattr(usage, f"{resource}_s"))

    def _counter(self, name: str, meaning: str, *labels: str) -> prometheus.Counter:
        return prometheus.Counter(f"ucran_{name}", meaning, labels, registry=self.registry)

    def _counters_by(
        self, label: str, values: Iterable[str], name: str, meaning: str
    ) -> dict[str, prometheus.Counter]:
        family = self._counter(name, meaning, label)
        return {value: family.labels(value) for value in values}

    def _histogram(
        self, name: str, meaning: str, buckets: Iterable[float], *labels: str
    ) -> prometheus.Histogram:
        return prometheus.Histogram(
            f"ucran_{name}", meaning, labels, registry=self.registry, buckets=tuple(buckets)
        )


_STATION_GAUGES = {
    "reporting": "1 if the station took part in the last slot.",
    "drained": "1 if an operator has drained the station.",
    "users_served": "Task users that the station served in the last slot.",
    "storage_used_bytes": "Storage taken by services that are ready or loading.",
    "storage_capacity_bytes": "Storage that the station last reported.",
    "cpu_used_hertz": "CPU reserved by services that are ready or loading.",
    "cpu_capacity_hertz": "CPU that the station last reported.",
    "services_ready": "Services that can run tasks.",
    "services_loading": "Services that are still loading.",
    "copy_backlog_seconds": "The longest wait for a copy at the station.",
    "backhaul_backlog_seconds": "The wait for the station's backhaul.",
}


class _Present(Collector):
    """Gauges, read from the loop at each scrape, so that a departed station's series go."""

    def __init__(self, loop: SlotLoop, expected_stations: int) -> None:
        self._loop, self._expected_stations = loop, expected_stations
        self.last: SlotResult | None = None
        self.last_at_s = 0.0

    def collect(self) -> Iterator[Metric]:
        loop, last = self._loop, self.last
        upload_s = float(last.problem.waits.upload_s.max(initial=0)) if last else 0.0
        for name, meaning, value in (
            ("stations_connected", "Stations with an open session.", len(loop.stations)),
            ("stations_expected", "Stations in the scenario.", self._expected_stations),
            ("cost_queue", "The virtual queue of overspending.", loop.progress.queue),
            ("cache_cost", "Confirmed cost of the last slot.", last.cost if last else 0),
            ("cache_budget", "Allowed long-run mean cost per slot.", loop.settings.budget),
            ("delay_weight", "V, the weight of delay against the queue.", loop.settings.v or 0),
            ("upload_backlog_seconds", "The longest wait of a user's uploads.", upload_s),
            ("last_slot_timestamp_seconds", "When the last slot ended.", self.last_at_s),
        ):
            yield GaugeMetricFamily(f"ucran_{name}", meaning, value)
        yield InfoMetricFamily(
            "ucran_policy", "The policy in force.", {"policy": loop.settings.policy}
        )
        yield from self._station_gauges(last)

    def _station_gauges(self, last: SlotResult | None) -> Iterable[Metric]:
        families = {
            name: GaugeMetricFamily(f"ucran_station_{name}", meaning, labels=["station"])
            for name, meaning in _STATION_GAUGES.items()
        }
        services, drained_ids = self._loop.catalogue.by_id, self._loop.progress.drained_ids
        served = {}
        if last:
            served = dict(
                zip(
                    last.problem.stations.ids,
                    last.decision.serves.sum(axis=0).tolist(),
                    strict=True,
                )
            )
        for station_id, station in self._loop.stations.copy().items():
            applied = last is not None and station_id in last.applied
            cache = station.cache
            held = [services[name] for name in cache if name in services]  # a reload may retire one
            loading = sum(bits > 0 for bits in cache.values())
            values = {
                "reporting": station_id in served,
                "drained": station_id in drained_ids,
                "users_served": served[station_id] if applied else 0,
                "storage_used_bytes": sum(service.size_bits for service in held) / 8,
                "storage_capacity_bytes": station.capacity.storage_bits / 8,
                "cpu_used_hertz": sum(service.cpu_hz for service in held),
                "cpu_capacity_hertz": station.capacity.cpu_hz,
                "services_ready": len(held) - loading,
                "services_loading": loading,
                "copy_backlog_seconds": station.copy_backlog_s,
                "backhaul_backlog_seconds": station.backhaul_backlog_s,
            }
            for name, value in values.items():
                families[name].add_metric([station_id], value)
        return families.values()
