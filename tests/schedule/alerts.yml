# For `promtool test rules`. The clock starts at 0.
rule_files: [../../ops/alerts.yml]
tests:
  - name: Hourly rounds are in time, until the third fails to come
    interval: 1m
    input_series:
      - {series: 'dcdispatch_last_round_timestamp_seconds{case="site"}', values: 0x59 3600x180}
      - {series: 'dcdispatch_round_overdue_timestamp_seconds{case="site"}', values: 4500x59 8100x180}
    alert_rule_test:
      - {alertname: DcdispatchSchedulerSilent, eval_time: 59m}
      - {alertname: DcdispatchSchedulerSilent, eval_time: 140m}
      - alertname: DcdispatchSchedulerSilent
        eval_time: 150m
        exp_alerts:
          - exp_labels: {case: site, severity: critical}
            exp_annotations: {summary: "The scheduler has missed a round of site."}
  - name: A day becomes overdue while nothing updates the file
    interval: 1m
    input_series:
      - {series: 'dcdispatch_overdue_timestamp_seconds{case="site"}', values: 3600x90}
      - {series: 'dcdispatch_overdue_schedules{case="site"}', values: 0x90}
    alert_rule_test:
      - {alertname: DcdispatchScheduleOverdue, eval_time: 59m}
      - alertname: DcdispatchScheduleOverdue
        eval_time: 61m
        exp_alerts:
          - exp_labels: {case: site, severity: critical}
            exp_annotations: {summary: "A day of site has no schedule. Run dcdispatch status."}
  - name: A case that stays broken
    interval: 1m
    input_series:
      - {series: 'dcdispatch_round_failed{case="site"}', values: 1x5 0x5 1x20}
    alert_rule_test:
      - {alertname: DcdispatchCaseBroken, eval_time: 11m}
      - alertname: DcdispatchCaseBroken
        eval_time: 25m
        exp_alerts:
          - exp_labels: {case: site, severity: warning}
            exp_annotations: {summary: "The case site cannot be read. Run dcdispatch check."}
  - name: A job that fails once, and then for good
    interval: 1m
    input_series:
      - {series: 'dcdispatch_failed_jobs{case="site"}', values: 1x5 0x29 1x60}
    alert_rule_test:
      - {alertname: DcdispatchJobFailing, eval_time: 35m}
      - alertname: DcdispatchJobFailing
        eval_time: 70m
        exp_alerts:
          - exp_labels: {case: site, severity: warning}
            exp_annotations: {summary: "A job of site keeps failing. Run dcdispatch status."}
  - name: A file that stays damaged
    interval: 1m
    input_series:
      - {series: 'dcdispatch_damaged_files{case="site"}', values: 1x20}
    alert_rule_test:
      - {alertname: DcdispatchFileDamaged, eval_time: 5m}
      - alertname: DcdispatchFileDamaged
        eval_time: 15m
        exp_alerts:
          - exp_labels: {case: site, severity: warning}
            exp_annotations: {summary: "A file of site cannot be read. Run dcdispatch status."}
  - name: A forecast over an hour late
    interval: 1m
    input_series:
      - {series: 'dcdispatch_waiting_schedules{case="site"}', values: 1x90}
    alert_rule_test:
      - {alertname: DcdispatchForecastLate, eval_time: 59m}
      - alertname: DcdispatchForecastLate
        eval_time: 61m
        exp_alerts:
          - exp_labels: {case: site, severity: warning}
            exp_annotations: {summary: "site has waited an hour for its forecast."}
  - name: Steps without set-points
    interval: 1m
    input_series:
      - {series: 'dcdispatch_unsolved_steps{case="site"}', values: 0x5 4x5}
    alert_rule_test:
      - {alertname: DcdispatchStepsNotSolved, eval_time: 5m}
      - alertname: DcdispatchStepsNotSolved
        eval_time: 7m
        exp_alerts:
          - exp_labels: {case: site, severity: warning}
            exp_annotations: {summary: "The latest schedule of site has 4 steps that are not solved."}
  - name: A schedule that sheds load
    interval: 1m
    input_series:
      - {series: 'dcdispatch_shed_kwh{case="site"}', values: 0x5 24x5}
    alert_rule_test:
      - {alertname: DcdispatchLoadShed, eval_time: 5m}
      - alertname: DcdispatchLoadShed
        eval_time: 7m
        exp_alerts:
          - exp_labels: {case: site, severity: warning}
            exp_annotations: {summary: "site has shed, or plans to shed, 24 kWh of load."}
  - name: A unit that does not follow its command
    interval: 1m
    input_series:
      - {series: 'dcdispatch_not_following_kwh{case="site", unit="store"}', values: _x5 60x5}
    alert_rule_test:
      - {alertname: DcdispatchUnitNotFollowing, eval_time: 3m}
      - alertname: DcdispatchUnitNotFollowing
        eval_time: 7m
        exp_alerts:
          - exp_labels: {case: site, unit: store, severity: warning}
            exp_annotations: {summary: "The unit store of site has been 60 kWh off its command since yesterday."}
  - name: The metrics stop arriving
    interval: 1m
    input_series:
      - {series: 'dcdispatch_ok{case="site"}', values: 1x10}
    alert_rule_test:
      - {alertname: DcdispatchMetricsAbsent, eval_time: 30m}
      - alertname: DcdispatchMetricsAbsent
        eval_time: 60m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "No dcdispatch metrics arrive. Check the link to metrics.prom."}
  - name: A feed that has died
    interval: 1h
    input_series:
      - {series: 'dcdispatch_profile_age_seconds{case="site",profile="buy"}', values: 0+3600x80}
    alert_rule_test:
      - {alertname: DcdispatchProfileStale, eval_time: 40h}
      - alertname: DcdispatchProfileStale
        eval_time: 72h
        exp_alerts:
          - exp_labels: {case: site, profile: buy, severity: warning}
            exp_annotations:
              summary: "site plans from a profile buy whose newest real value is 3d 0h 0m 0s old."
  - name: The bridge loses its broker, and later a feed and a meter fail
    interval: 1m
    input_series:
      - {series: 'dcdispatch_bridge_up{case="site"}', values: 1x90}
      - {series: 'dcdispatch_bridge_connected{case="site"}', values: 0x19 1x70}
      - {series: 'dcdispatch_bridge_faults{case="site"}', values: 1x90}
      - {series: 'dcdispatch_bridge_input_silent{case="site",topic="site/grid"}', values: 1x90}
    alert_rule_test:
      - {alertname: DcdispatchBridgeFault, eval_time: 15m}
      - {alertname: DcdispatchBridgeDown, eval_time: 40m}
      - alertname: DcdispatchBridgeDown
        eval_time: 15m
        exp_alerts:
          - exp_labels: {case: site, severity: critical}
            exp_annotations:
              summary: "The bridge of site is not running, or cannot reach its broker. Run dcdispatch status."
      - alertname: DcdispatchBridgeFault
        eval_time: 40m
        exp_alerts:
          - exp_labels: {case: site, severity: warning}
            exp_annotations: {summary: "The bridge of site has a fault. Run dcdispatch status."}
      - alertname: DcdispatchInputSilent
        eval_time: 40m
        exp_alerts:
          - exp_labels: {case: site, topic: site/grid, severity: warning}
            exp_annotations: {summary: "site gets no reading from the topic site/grid."}
