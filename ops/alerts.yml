# Prometheus rules for the metrics.prom of each results folder.
groups:
  - name: dcdispatch
    rules:
      - alert: DcdispatchScheduleOverdue
        # The time is compared here, so this fires even when nothing updates the file.
        expr: time() > dcdispatch_overdue_timestamp_seconds or dcdispatch_overdue_schedules > 0
        labels: {severity: critical}
        annotations:
          summary: "A day of {{ $labels.case }} has no schedule. Run dcdispatch status."
      - alert: DcdispatchSchedulerSilent
        expr: time() - dcdispatch_last_round_timestamp_seconds > 1800
        labels: {severity: critical}
        annotations:
          summary: "The scheduler has not looked at {{ $labels.case }} for half an hour."
      - alert: DcdispatchCaseBroken
        expr: dcdispatch_round_failed == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The case {{ $labels.case }} cannot be read. Run dcdispatch check."
      - alert: DcdispatchForecastLate
        expr: dcdispatch_waiting_schedules > 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.case }} has waited an hour for its forecast."
      - alert: DcdispatchStepsNotSolved
        expr: dcdispatch_unsolved_steps > 0
        labels: {severity: warning}
        annotations:
          summary: "The latest schedule of {{ $labels.case }} has {{ $value }} steps that are not solved."
      - alert: DcdispatchMetricsAbsent
        expr: absent(dcdispatch_ok)
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "No dcdispatch metrics arrive. Check the link to metrics.prom."
