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
        # The deadline follows the case's retry_every and time_limit.
        expr: time() > dcdispatch_round_overdue_timestamp_seconds
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "The scheduler has missed a round of {{ $labels.case }}."
      - alert: DcdispatchCaseBroken
        expr: dcdispatch_round_failed == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The case {{ $labels.case }} cannot be read. Run dcdispatch check."
      - alert: DcdispatchJobFailing
        expr: dcdispatch_failed_jobs > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "A job of {{ $labels.case }} keeps failing. Run dcdispatch status."
      - alert: DcdispatchFileDamaged
        expr: dcdispatch_damaged_files > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "A file of {{ $labels.case }} cannot be read. Run dcdispatch status."
      - alert: DcdispatchForecastLate
        expr: dcdispatch_waiting_schedules > 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.case }} has waited an hour for its forecast."
      - alert: DcdispatchProfileStale
        # A file that is delivered once a day, and a day late, is still in time.
        expr: dcdispatch_profile_age_seconds > 48 * 3600
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.case }} plans from a profile {{ $labels.profile }} whose newest real value is {{ $value | humanizeDuration }} old."
      - alert: DcdispatchStepsNotSolved
        expr: dcdispatch_unsolved_steps > 0
        labels: {severity: warning}
        annotations:
          summary: "The latest schedule of {{ $labels.case }} has {{ $value }} steps that are not solved."
      - alert: DcdispatchLoadShed
        expr: dcdispatch_shed_kwh > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.case }} has shed, or plans to shed, {{ $value }} kWh of load."
      - alert: DcdispatchUnitNotFollowing
        expr: dcdispatch_not_following_kwh > 0
        labels: {severity: warning}
        annotations:
          summary: "The unit {{ $labels.unit }} of {{ $labels.case }} has been {{ $value }} kWh off its command since yesterday."
      - alert: DcdispatchBridgeDown
        expr: dcdispatch_bridge_up == 0 or dcdispatch_bridge_connected == 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "The bridge of {{ $labels.case }} is not running, or cannot reach its broker. Run dcdispatch status."
      - alert: DcdispatchBridgeFault
        # A feed that keeps failing, readings that cannot be written, or a topic that may not be read.
        expr: dcdispatch_bridge_faults > 0 unless (dcdispatch_bridge_up == 0 or dcdispatch_bridge_connected == 0)
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The bridge of {{ $labels.case }} has a fault. Run dcdispatch status."
      - alert: DcdispatchInputSilent
        expr: dcdispatch_bridge_input_silent == 1
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.case }} gets no reading from the topic {{ $labels.topic }}."
      - alert: DcdispatchMetricsAbsent
        expr: absent(dcdispatch_ok)
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "No dcdispatch metrics arrive. Check the link to metrics.prom."
