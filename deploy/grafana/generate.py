"""Write the dashboards' JSON, or with --check fail if it is stale."""

import json
import sys
from pathlib import Path

from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models.dashboard import Dashboard
from panels import Panel, Queries, graph, label, number, page, timeline

FOLDER = Path(__file__).with_name("dashboards")
STEP = "$__rate_interval"


def rate(series: str, window: str = STEP) -> str:
    return f"sum(rate(ucran_{series}[{window}]))"


def rate_by(name: str, series: str) -> str:
    return f"sum by ({name}) (rate(ucran_{series}[{STEP}]))"


def per_slot(series: str, window: str = STEP) -> str:
    return f"{rate(series, window)} / {rate('slots_total', window)}"


def per_slot_by(name: str, series: str) -> str:
    return f"{rate_by(name, series)} / scalar({rate('slots_total')})"


def mean(histogram: str, window: str = STEP) -> str:
    return f"{rate(f'{histogram}_sum', window)} / {rate(f'{histogram}_count', window)}"


def percentile(histogram: str, percent: int, selector: str = "") -> str:
    return f"histogram_quantile({percent / 100}, {rate_by('le', f'{histogram}_bucket{selector}')})"


def percentiles(histogram: str) -> Queries:
    return {f"p{percent}": percentile(histogram, percent) for percent in (50, 95, 99)}


def task_share(outcomes: str, window: str = STEP) -> str:
    chosen = f'tasks_total{{outcome=~"{outcomes}"}}'
    return f"{rate(chosen, window)} / {rate('tasks_total', window)}"


def by_station(gauge: str) -> Queries:
    return {"{{station}}": f"ucran_station_{gauge}"}


def share_used(resource: str, unit: str) -> Queries:
    capacity = f"ucran_station_{resource}_capacity_{unit}"
    return by_station(f"{resource}_used_{unit} / ({capacity} > 0)")


def overview() -> Dashboard:
    stages = "task_stage_delay_seconds"
    panels: list[Panel] = [
        number(
            "Stations",
            "Stations with an open session. The Stations dashboard names them.",
            "none",
            "ucran_stations_connected",
        ),
        number(
            "Slot rate",
            "Slots finished per second; 10 when 100 ms slots keep time.",
            "hertz",
            rate("slots_total"),
        ),
        number(
            "Mean delay",
            "All stages together, over the last minute. An unserved task counts as the timeout.",
            "s",
            mean("task_delay_seconds", "1m"),
        ),
        number(
            "Edge hits",
            "The share of the last minute's tasks that ran at a station and not in the cloud.",
            "percentunit",
            task_share("edge", "1m"),
        ),
        number(
            "Budget used",
            "The last minute's mean cost over the budget. Only the long run must keep to 100%.",
            "percentunit",
            f"{per_slot('cache_spend_total', '1m')} / sum(ucran_cache_budget)",
        ),
        number(
            "Alerts firing",
            "Anything but 0 needs a look; Prometheus's Alerts page says what is wrong.",
            "none",
            'count(ALERTS{alertstate="firing"}) or vector(0)',
            red_from=1,
        ),
        graph(
            "Mean delay by stage",
            "The stack's height is the mean delay. Clusters shorten uplink; caches, processing.",
            "s",
            {"{{stage}}": " / ".join(rate_by("stage", f"{stages}_{x}") for x in ("sum", "count"))},
            stacked=True,
        ),
        graph(
            "Delay by percentile",
            "Whole tasks, and the tail of each stage. A jump to the timeout means unserved tasks.",
            "s",
            {
                **percentiles("task_delay_seconds"),
                "uplink p95": percentile(stages, 95, '{stage="uplink"}'),
                "processing p95": percentile(stages, 95, '{stage="processing"}'),
            },
        ),
        graph(
            "Cost against budget",
            "Cost may cross the budget for a while, but its long mean should settle no higher.",
            "suffix: per slot",
            {
                "cost": per_slot("cache_spend_total"),
                "cost, 10-minute mean": per_slot("cache_spend_total", "10m"),
                "budget": "ucran_cache_budget",
            },
        ),
        graph(
            "Cost queue",
            "Overspending not yet paid back. It should level off; the higher, the less is cached.",
            "suffix: cost",
            {"queue": "ucran_cost_queue"},
        ),
        graph(
            "Hit ratio",
            "The share of tasks that ran at a station. It rises as caches learn what is popular.",
            "percentunit",
            {"at the edge": task_share("edge")},
        ).max(1),
        graph(
            "Tasks by outcome",
            "Edge and cloud are served. Unserved got no uplink in time; lost were never reported.",
            "suffix: tasks/s",
            {"{{outcome}}": rate_by("outcome", "tasks_total")},
            stacked=True,
        ),
        graph(
            "Handovers",
            "Stations that join a cluster. A real network can signal less than one.",
            "suffix: per user and second",
            {"handovers": f"{rate('handovers_total')} / {rate('user_seconds_total')}"},
        ),
        graph(
            "Utilisation",
            "The busy share of ready copies and of limited backhauls. Waits soar near 100%.",
            "percentunit",
            {
                "{{resource}}": " / ".join(
                    rate_by("resource", f"{kind}_seconds_total") for kind in ("busy", "available")
                )
            },
        ),
        graph(
            "Longest backlogs",
            "The longest wait in any queue of each kind. One that keeps growing is overloaded.",
            "s",
            {
                "upload": "ucran_upload_backlog_seconds",
                "copy": "max(ucran_station_copy_backlog_seconds)",
                "backhaul": "max(ucran_station_backhaul_backlog_seconds)",
            },
        ).span(24),
    ]
    return page("Overview", "What users get, and what it costs.", panels)


def stations() -> Dashboard:
    panels: list[Panel] = [
        number(
            "Connected",
            "Stations with an open session.",
            "none",
            "ucran_stations_connected",
            width=8,
        ),
        number(
            "Missing",
            "How far the connected stations fall short of the scenario's count.",
            "none",
            "clamp_min(ucran_stations_expected - ucran_stations_connected, 0)",
            width=8,
            red_from=1,
        ),
        number(
            "Storage in use",
            "The size of all services that are ready or loading, on all stations.",
            "decbytes",
            "sum(ucran_station_storage_used_bytes)",
            width=8,
        ),
        timeline(
            "Who is connected",
            "A silent station is connected but took no part in the slot. A gap means it had left.",
            by_station("reporting"),
            {1: ("reporting", "green"), 0: ("silent", "orange")},
        ),
        graph(
            "Storage use",
            "Each station's share of its storage. If all are low, the budget or the CPU binds.",
            "percentunit",
            share_used("storage", "bytes"),
        ).max(1),
        graph(
            "CPU reserved",
            "Each station's share of its CPU. A service reserves its part while it is held.",
            "percentunit",
            share_used("cpu", "hertz"),
        ).max(1),
        graph(
            "Wait for a copy",
            "The longest wait for a copy at each station. A crowded service needs another copy.",
            "s",
            by_station("copy_backlog_seconds"),
        ),
        graph(
            "Wait for the backhaul",
            "How long a task for the cloud would wait. More caching, or other anchors, shorten it.",
            "s",
            by_station("backhaul_backlog_seconds"),
        ),
        graph(
            "Users served",
            "Users with a task whose cluster includes the station. A user counts at each member.",
            "suffix: users",
            by_station("users_served"),
            stacked=True,
        ),
        graph(
            "Cluster size",
            "How many stations decode a task's user, on average. Above 1, stations cooperate.",
            "suffix: stations",
            {"mean": mean("cluster_stations")},
        ),
        graph(
            "Services held",
            "Copies on all stations. Those still loading cost budget but run no tasks.",
            "suffix: services",
            {state: f"sum(ucran_station_services_{state})" for state in ("ready", "loading")},
            stacked=True,
        ),
        graph(
            "Decisions that did not take hold",
            "All should be 0. The controller's log names the station and the reason.",
            "suffix: /s",
            {
                "{{result}}": rate_by("result", 'decisions_total{result!="applied"}'),
                "failed loads": rate("load_failures_total"),
            },
        ),
    ]
    return page("Stations", "Who is connected, and what each holds and serves.", panels)


def controller() -> Dashboard:
    panels: list[Panel] = [
        label("Policy", "The policy in force.", "policy", "ucran_policy_info", width=6),
        number(
            "Weight V",
            "How much delay counts against the cost queue. More V: less delay, a longer queue.",
            "short",
            "ucran_delay_weight",
            width=6,
        ),
        number(
            "Since the last slot",
            "A few seconds at most, as scrapes lag. More means that slots have stopped.",
            "s",
            "time() - (ucran_last_slot_timestamp_seconds > 0)",
            width=6,
            red_from=10,
        ),
        number(
            "Memory",
            "The controller's resident memory. It should level off.",
            "bytes",
            'process_resident_memory_bytes{job="ucran"}',
            width=6,
        ),
        graph(
            "Decision time",
            "The time that the policy takes per slot. It must stay well inside the slot's length.",
            "s",
            percentiles("solve_duration_seconds"),
        ),
        graph(
            "Gap to the lower bound",
            "How far decisions may be from the optimum. Empty if the policy proves no bound.",
            "percentunit",
            {"mean": mean("solve_gap_ratio"), "p95": percentile("solve_gap_ratio", 95)},
        ),
        graph(
            "Missed deadlines and fallbacks",
            "The share of slots decided too late, or by the fallback. If it lasts, lengthen slots.",
            "percentunit",
            {
                "missed deadline": per_slot("missed_deadlines_total"),
                "fallback: {{reason}}": per_slot_by("reason", "fallbacks_total"),
            },
        ),
        graph(
            "Where a slot's time goes",
            "The mean time in each phase. What is left of the slot's length is headroom.",
            "s",
            {"{{phase}}": per_slot_by("phase", "slot_phase_seconds_total")},
            stacked=True,
        ),
        graph(
            "Late and absent reports",
            "Late: no answer by the deadline. Absent: the station said that it sits the slot out.",
            "suffix: reports/s",
            {kind: rate(f"reports_{kind}_total") for kind in ("late", "absent")},
        ),
        graph(
            "Rejected reports",
            "All should be 0. Anything else points to a faulty agent, which the log names.",
            "suffix: reports/s",
            {"{{reason}}": rate_by("reason", "reports_rejected_total")},
        ),
        graph(
            "Predicted and measured delay",
            "If the model's mean is far from the stations', suspect CSI or unheard interference.",
            "s",
            {
                "predicted": mean("predicted_task_delay_seconds"),
                "measured": mean("task_delay_seconds"),
            },
        ),
        graph(
            "Session and disk errors",
            "All should be 0: streams that were refused or cut off, and writes that failed.",
            "suffix: errors/s",
            {
                "session: {{reason}}": rate_by("reason", "session_errors_total"),
                "disk: {{file}}": rate_by("file", "write_errors_total"),
            },
        ),
    ]
    return page("Controller", "Whether decisions are good, and on time.", panels)


def main() -> None:
    for build in (overview, stations, controller):
        path = FOLDER / f"{build.__name__}.json"
        text = json.dumps(build(), cls=JSONEncoder, indent=2, sort_keys=True) + "\n"
        if "--check" not in sys.argv:
            path.write_text(text)
        elif not path.exists() or path.read_text() != text:
            sys.exit(f"{path.name} is stale; run `python deploy/grafana/generate.py`")


if __name__ == "__main__":
    main()
