# promtool test rules deploy/prometheus/alerts.test.yml
# Samples are 10 s apart, so 100 slots pass between two of them.
rule_files: [alerts.yml]
evaluation_interval: 10s

tests:
  - name: a station that leaves or falls silent is named, and one that blinks is not
    interval: 10s
    input_series:
      - {series: 'up{job="ucran"}', values: 1x400}
      - {series: 'ucran_station_reporting{job="ucran", station="steady"}', values: 1x400}
      - {series: 'ucran_station_reporting{job="ucran", station="blinks"}', values: 1x7 0 stale 1x390}
      - {series: 'ucran_station_reporting{job="ucran", station="left"}', values: 1x5 stale}
      - {series: 'ucran_station_reporting{job="ucran", station="silent"}', values: 1x5 0x11 1x380}
    alert_rule_test:
      - {alertname: UcranStationGone, eval_time: 80s}
      - alertname: UcranStationGone
        eval_time: 90s
        exp_alerts:
          - &left
            exp_labels: {job: ucran, severity: warning, station: left}
            exp_annotations: {summary: Station left has left or stopped reporting.}
          - exp_labels: {job: ucran, severity: warning, station: silent}
            exp_annotations: {summary: Station silent has left or stopped reporting.}
      - {alertname: UcranStationGone, eval_time: 55m, exp_alerts: [*left]}
      - {alertname: UcranStationGone, eval_time: 65m}

  - name: an unreachable controller is one alert, not one for each station
    interval: 10s
    input_series:
      - {series: 'up{job="ucran"}', values: 1x5 0x30}
      - {series: 'ucran_station_reporting{job="ucran", station="bs0"}', values: 1x5 stale}
    alert_rule_test:
      - {alertname: UcranStationGone, eval_time: 3m}
      - {alertname: UcranSlotsStopped, eval_time: 80s}
      - alertname: UcranSlotsStopped
        eval_time: 90s
        exp_alerts:
          - &stopped
            exp_labels: {job: ucran, severity: critical}
            exp_annotations: {summary: The controller is unreachable or finishes no slots.}

  - name: slots stop while the controller still answers, and start again
    interval: 10s
    input_series:
      - {series: 'up{job="ucran"}', values: 1x40}
      - {series: 'ucran_last_slot_timestamp_seconds{job="ucran"}', values: 0+10x12 120x16 300+10x10}
    alert_rule_test:
      - {alertname: UcranSlotsStopped, eval_time: 3m}
      - {alertname: UcranSlotsStopped, eval_time: 190s, exp_alerts: [*stopped]}
      - {alertname: UcranSlotsStopped, eval_time: 5m}

  - name: stations that never came are counted, and extra ones are welcome
    interval: 10s
    input_series:
      - {series: ucran_stations_expected, values: 10x60}
      - {series: ucran_stations_connected, values: 7x17 10x17 12x24}
    alert_rule_test:
      - {alertname: UcranStationsMissing, eval_time: 110s}
      - alertname: UcranStationsMissing
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "Expected stations that are not connected: 3."}
      - {alertname: UcranStationsMissing, eval_time: 5m}
      - {alertname: UcranStationsMissing, eval_time: 10m}

  - name: only lasting overspending is an overrun
    interval: 10s
    input_series:
      - {series: 'ucran_slots_total{instance="over"}', values: 0+100x180}
      - {series: 'ucran_cache_budget{instance="over"}', values: 10x180}
      - {series: 'ucran_cache_spend_total{instance="over"}', values: 0+1200x180}
      - {series: 'ucran_slots_total{instance="close"}', values: 0+100x180}
      - {series: 'ucran_cache_budget{instance="close"}', values: 10x180}
      - {series: 'ucran_cache_spend_total{instance="close"}', values: 0+1030x180}
      # Twice the budget for a minute, then paid back.
      - {series: 'ucran_slots_total{instance="burst"}', values: 0+100x180}
      - {series: 'ucran_cache_budget{instance="burst"}', values: 10x180}
      - {series: 'ucran_cache_spend_total{instance="burst"}', values: 0+2000x5 12000+500x11 18000+1000x162}
      # The operator cuts the budget after five minutes, and the controller obeys.
      - {series: 'ucran_slots_total{instance="cut"}', values: 0+100x180}
      - {series: 'ucran_cache_budget{instance="cut"}', values: 10x29 1x150}
      - {series: 'ucran_cache_spend_total{instance="cut"}', values: 0+1000x29 30000+100x150}
    alert_rule_test:
      - {alertname: UcranBudgetOverrun, eval_time: 9m}
      - alertname: UcranBudgetOverrun
        eval_time: 11m
        exp_alerts:
          - &overrun
            exp_labels: {instance: over, severity: warning}
            exp_annotations: {summary: "The mean cost per slot, 12, is over the budget."}
      - {alertname: UcranBudgetOverrun, eval_time: 14m, exp_alerts: [*overrun]}
      - {alertname: UcranBudgetOverrun, eval_time: 30m, exp_alerts: [*overrun]}

  - name: deadlines are missed often, rarely, or in one burst
    interval: 10s
    input_series:
      - {series: 'ucran_slots_total{instance="often"}', values: 0+100x30}
      - {series: 'ucran_missed_deadlines_total{instance="often"}', values: 0+20x30}
      - {series: 'ucran_slots_total{instance="rarely"}', values: 0+100x30}
      - {series: 'ucran_missed_deadlines_total{instance="rarely"}', values: 0+4x30}
      - {series: 'ucran_slots_total{instance="burst"}', values: 0+100x30}
      - {series: 'ucran_missed_deadlines_total{instance="burst"}', values: 0x11 100x18}
    alert_rule_test:
      - {alertname: UcranDeadlinesMissed, eval_time: 2m}
      - alertname: UcranDeadlinesMissed
        eval_time: 150s
        exp_alerts:
          - exp_labels: {instance: often, severity: warning}
            exp_annotations: {summary: 20% of slots miss their deadline.}

  - name: a backlog that lasts is an alert, and a burst is not
    interval: 10s
    input_series:
      - {series: 'ucran_upload_backlog_seconds', values: 5x2 0 3x20}
      - {series: 'ucran_station_copy_backlog_seconds{station="a"}', values: 5x2 0x21}
      - {series: 'ucran_station_backhaul_backlog_seconds{station="a"}', values: 0x3 2x20}
    alert_rule_test:
      - {alertname: UcranUploadsBackedUp, eval_time: 70s}
      - {alertname: UcranStationOverloaded, eval_time: 70s}
      - alertname: UcranUploadsBackedUp
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: A user's uploads are 3s behind.}
      - alertname: UcranStationOverloaded
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: warning, station: a}
            exp_annotations: {summary: Tasks wait 2s at station a.}

  - name: frequent handovers are an alert only where they take time
    interval: 10s
    input_series:
      - {series: 'ucran_handovers_total', values: 0+1000x150}
      - {series: 'ucran_user_seconds_total', values: 0+200x150}
      - {series: 'ucran_task_stage_delay_seconds_sum{stage="handover"}', values: 0x60 0+30x90}
    alert_rule_test:
      - {alertname: UcranHandoversFrequent, eval_time: 10m}
      - alertname: UcranHandoversFrequent
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: Each user has 5 handovers a second.}
