groups:
  - name: ucran
    rules:
      # A departed station's series go, so only the past can name it.
      - alert: UcranStationGone
        expr: |
          (max_over_time(ucran_station_reporting[1h]) unless ucran_station_reporting == 1)
          and on (job, instance) up == 1
        for: 30s
        labels: {severity: warning}
        annotations:
          summary: Station {{ $labels.station }} has left or stopped reporting.

      - alert: UcranStationsMissing
        expr: ucran_stations_expected - ucran_stations_connected > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Expected stations that are not connected: {{ $value }}."

      # The timestamp is 0 until the first slot, so a controller that never gets going fires too.
      - alert: UcranSlotsStopped
        expr: time() - ucran_last_slot_timestamp_seconds > 30 or up{job="ucran"} == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: The controller is unreachable or finishes no slots.

      # The budget binds only the long-run mean, so single slots and short bursts may exceed it.
      - alert: UcranBudgetOverrun
        expr: |
          rate(ucran_cache_spend_total[10m]) / rate(ucran_slots_total[10m])
          > 1.05 * max_over_time(ucran_cache_budget[10m])
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The mean cost per slot, {{ $value | humanize }}, is over the budget.

      - alert: UcranDeadlinesMissed
        expr: rate(ucran_missed_deadlines_total[1m]) / rate(ucran_slots_total[1m]) > 0.05
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of slots miss their deadline."

      - alert: UcranUploadsBackedUp
        expr: ucran_upload_backlog_seconds > 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: A user's uploads are {{ $value | humanizeDuration }} behind.

      - alert: UcranStationOverloaded
        expr: ucran_station_copy_backlog_seconds > 1 or ucran_station_backhaul_backlog_seconds > 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: Tasks wait {{ $value | humanizeDuration }} at station {{ $labels.station }}.

      # Handovers matter only where they take time.
      - alert: UcranHandoversFrequent
        expr: |
          rate(ucran_handovers_total[5m]) / rate(ucran_user_seconds_total[5m]) > 1
          and ignoring (stage) rate(ucran_task_stage_delay_seconds_sum{stage="handover"}[5m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Each user has {{ $value | humanize }} handovers a second.
