groups:
  # While one of these fires, the absence of grid alarms means nothing.
  - name: gridtrack-blind
    rules:
      - alert: GridtrackNotScraped
        expr: absent(up{job="gridtrack"})
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No target has the job name gridtrack. Check the scrape config.
      - alert: GridtrackDown
        expr: up{job="gridtrack"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer. See its log."
      - alert: GridtrackNotReady
        expr: gridtrack_ready == 0
        for: 3m  # a first start compiles the kernels
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} is not ready. /readyz says why."
      - alert: GridtrackNoEstimate
        # The timestamp is 0 before the first estimate, so a source that never starts fires too.
        expr: time() - gridtrack_last_estimate_timestamp_seconds > 60
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} settles no scans. Check its sources and the access list."
      - alert: GridtrackAlarmsUndelivered
        expr: gridtrack_alarm_events_unsent > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot get its alarms to the broker. See /alarms."
      - alert: GridtrackAlarmsDropped
        expr: increase(gridtrack_outgoing_dropped_total{kind="alarm"}[15m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} dropped unsent alarms. See `gridtrack alarms`."

  # Noise alone raises an alarm now and then, so one must last or recur to count here.
  - name: gridtrack-grid
    rules:
      - alert: GridtrackGridStateInDoubt
        expr: gridtrack_alarms_active{kind=~"topology|unobservable|diverged"} > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has a lasting {{ $labels.kind }} alarm. See /alarms."
      - alert: GridtrackMeterFault
        expr: gridtrack_alarms_active{kind=~"bad_data|stale|calibration|clock"} > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has a lasting {{ $labels.kind }} alarm. See /alarms."
      - alert: GridtrackModelInDoubt
        expr: gridtrack_alarms_active{kind="model"} > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} finds equipment that is not as modelled. See /alarms."
      - alert: GridtrackLimitPassed
        expr: gridtrack_alarms_active{kind="limit"} > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} sees an overload or a voltage out of range. See /alarms."
      - alert: GridtrackRecurringAlarms
        # 0.05 is beyond chance even with confirm_alarms off; the 10 allows for slow scans.
        expr: |
          increase(gridtrack_alarms_raised_total[30m]) > 10
            > ignoring (kind) group_left ()
          0.05 * sum without (kind) (increase(gridtrack_estimates_total{kind!="tracking"}[30m]))
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps raising {{ $labels.kind }}. See `gridtrack alarms`."

  - name: gridtrack-daemon
    rules:
      - alert: GridtrackShedding
        expr: rate(gridtrack_readings_shed_total[2m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} gets more readings than it can take."
      - alert: GridtrackRefusing
        expr: rate(gridtrack_readings_refused_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refuses readings ({{ $labels.reason }}). See its log."
      - alert: GridtrackReadingsLate
        expr: rate(gridtrack_readings_skipped_total[5m]) > rate(gridtrack_readings_taken_total[5m])
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} skips most readings as late. Check the sources' clocks."
      - alert: GridtrackBrokerUnsteady
        # The second half leaves a plain outage to GridtrackNotReady.
        expr: |
          increase(gridtrack_broker_failures_total[5m]) > 3
            and max_over_time(gridtrack_broker_connected[5m]) == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps losing its broker. Is its client id used twice?"
      - alert: GridtrackRestarting
        expr: changes(process_start_time_seconds{job="gridtrack"}[30m]) > 3
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps restarting. See its log."
      - alert: GridtrackStateFileTrouble
        # A damaged file is counted at the start, before any scrape, where increase() misses it.
        expr: |
          gridtrack_state_ok == 0
            or increase(gridtrack_state_errors_total[15m]) > 0
            or (gridtrack_state_errors_total > 0 and time() - process_start_time_seconds < 900)
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has an unwritable or damaged state file. See its log."
      - alert: GridtrackInternalError
        expr: increase(gridtrack_estimator_faults_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} reset its estimator after an error. See its log."
      - alert: GridtrackReloadRefused
        expr: increase(gridtrack_config_reloads_total{result="failed"}[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refused a new config, and would not start with it."
