# promtool test rules alerts.test.yml
# Each test asks for ALERTS, so a rule that fires where it should not fails it too.
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: a sound daemon, with noise raising an alarm in 1% of its scans
    interval: 1m
    input_series:
      - {series: 'up{job="gridtrack", instance="a"}', values: 1x60}
      - {series: 'gridtrack_ready{instance="a"}', values: 0 0 1x58}
      - {series: 'gridtrack_last_estimate_timestamp_seconds{instance="a"}', values: 0 0 119+60x58}
      - {series: 'gridtrack_estimates_total{instance="a", kind="settled"}', values: 0+100x60}
      - {series: 'gridtrack_alarms_raised_total{instance="a", kind="bad_data"}', values: 0+1x60}
      - {series: 'gridtrack_alarms_active{instance="a", kind="bad_data"}', values: 0x38 1 1 0x19}
      - {series: 'gridtrack_readings_taken_total{instance="a"}', values: 0+6000x60}
      - {series: 'gridtrack_readings_skipped_total{instance="a"}', values: 0+60x60}
      - {series: 'gridtrack_readings_shed_total{instance="a"}', values: 0x36 50x23}
      - {series: 'gridtrack_readings_refused_total{instance="a"}', values: 0x30 1x29}
      - {series: 'gridtrack_alarm_events_unsent{instance="a"}', values: 0x39 1 0x19}
      - {series: 'gridtrack_outgoing_dropped_total{instance="a", kind="estimate"}', values: 0+1x60}
      - {series: 'gridtrack_config_reloads_total{instance="a", result="ok"}', values: 0+1x60}
      - {series: 'gridtrack_state_ok{instance="a"}', values: 1x60}
      - {series: 'gridtrack_state_errors_total{instance="a", job="gridtrack"}', values: 0x60}
      - {series: 'process_start_time_seconds{job="gridtrack", instance="a"}', values: 0x60}
    promql_expr_test:
      - eval_time: 3m
        expr: &firing 'count by (alertname, kind) (ALERTS{alertstate="firing"})'
        exp_samples: []
      - {eval_time: 40m, exp_samples: [], expr: *firing }

  - name: no target
    interval: 1m
    input_series:
      - {series: 'up{job="other"}', values: 0x60}
    promql_expr_test:
      - {eval_time: 1m, exp_samples: [], expr: *firing }
      - eval_time: 2m
        expr: *firing
        exp_samples:
          - {labels: '{alertname="GridtrackNotScraped"}', value: 1}

  - name: down, and back
    interval: 1m
    input_series:
      - {series: 'up{job="gridtrack", instance="a"}', values: 1 0 0 1}
    promql_expr_test:
      - {eval_time: 1m, exp_samples: [], expr: *firing }
      - eval_time: 2m
        expr: *firing
        exp_samples:
          - {labels: '{alertname="GridtrackDown"}', value: 1}
      - {eval_time: 3m, exp_samples: [], expr: *firing }

  - name: a plain outage of the broker
    interval: 1m
    input_series:
      - {series: 'up{job="gridtrack", instance="a"}', values: 1x60}
      - {series: 'gridtrack_ready{instance="a"}', values: 1 0x59}
      - {series: 'gridtrack_broker_connected{instance="a"}', values: 1 0x59}
      - {series: 'gridtrack_broker_failures_total{instance="a"}', values: 0+12x60}
      - {series: 'gridtrack_alarm_events_unsent{instance="a"}', values: 0x9 2x50}
    promql_expr_test:
      - {eval_time: 3m, exp_samples: [], expr: *firing }
      - eval_time: 4m
        expr: *firing
        exp_samples:
          - {labels: '{alertname="GridtrackNotReady"}', value: 1}
      - eval_time: 12m
        expr: *firing
        exp_samples:
          - {labels: '{alertname="GridtrackNotReady"}', value: 1}
          - {labels: '{alertname="GridtrackAlarmsUndelivered"}', value: 1}

  - name: a connection that comes and goes
    interval: 1m
    input_series:
      - {series: 'up{job="gridtrack", instance="a"}', values: 1x60}
      - {series: 'gridtrack_broker_connected{instance="a"}', values: 1 0 1 0 1 0 1 0 1 0 1 0 1 0 1}
      - {series: 'gridtrack_broker_failures_total{instance="a"}', values: 0+12x60}
    promql_expr_test:
      - {eval_time: 9m, exp_samples: [], expr: *firing }
      - eval_time: 14m
        expr: *firing
        exp_samples:
          - {labels: '{alertname="GridtrackBrokerUnsteady"}', value: 1}

  - name: estimates stop
    interval: 1m
    input_series:
      - {series: 'up{job="gridtrack", instance="a"}', values: 1x60}
      - {series: 'gridtrack_last_estimate_timestamp_seconds{instance="a"}', values: 0+60x10 600x49}
    promql_expr_test:
      - {eval_time: 14m, exp_samples: [], expr: *firing }
      - eval_time: 15m
        expr: *firing
        exp_samples:
          - {labels: '{alertname="GridtrackNoEstimate"}', value: 1}

  - name: estimates never begin
    interval: 1m
    input_series:
      - {series: 'up{job="gridtrack", instance="a"}', values: 1x60}
      - {series: 'gridtrack_last_estimate_timestamp_seconds{instance="a"}', values: 0x60}
    promql_expr_test:
      - eval_time: 5m
        expr: *firing
        exp_samples:
          - {labels: '{alertname="GridtrackNoEstimate"}', value: 1}

  - name: alarms are dropped
    interval: 1m
    input_series:
      - {series: 'up{job="gridtrack", instance="a"}', values: 1x60}
      - {series: 'gridtrack_outgoing_dropped_total{instance="a", kind="alarm"}', values: 0 0 3x58}
    promql_expr_test:
      - eval_time: 2m
        expr: *firing
        exp_samples:
          - {labels: '{alertname="GridtrackAlarmsDropped", kind="alarm"}', value: 1}
      - {eval_time: 20m, exp_samples: [], expr: *firing }

  - name: alarms last
    interval: 1m
    input_series:
      - {series: 'up{job="gridtrack", instance="a"}', values: 1x60}
      - {series: 'gridtrack_alarms_active{instance="a", kind="topology"}', values: 0 1x5 0}
      - {series: 'gridtrack_alarms_active{instance="a", kind="unobservable"}', values: 0 1x5 0}
      - {series: 'gridtrack_alarms_active{instance="a", kind="diverged"}', values: 0 1x5 0}
      - {series: 'gridtrack_alarms_active{instance="a", kind="bad_data"}', values: 0 1x5 0}
      - {series: 'gridtrack_alarms_active{instance="a", kind="stale"}', values: 0 1x5 0}
      - {series: 'gridtrack_alarms_active{instance="a", kind="calibration"}', values: 0 1x5 0}
      - {series: 'gridtrack_alarms_active{instance="a", kind="clock"}', values: 0 1x5 0}
      - {series: 'gridtrack_alarms_active{instance="a", kind="model"}', values: 0 1x5 0}
      - {series: 'gridtrack_alarms_active{instance="a", kind="limit"}', values: 0 1x5 0}
    promql_expr_test:
      - {eval_time: 1m, exp_samples: [], expr: *firing }
      - eval_time: 2m
        expr: *firing
        exp_samples:
          - {labels: '{alertname="GridtrackGridStateInDoubt", kind="topology"}', value: 1}
          - {labels: '{alertname="GridtrackGridStateInDoubt", kind="unobservable"}', value: 1}
          - {labels: '{alertname="GridtrackGridStateInDoubt", kind="diverged"}', value: 1}
          - {labels: '{alertname="GridtrackLimitPassed", kind="limit"}', value: 1}
      - eval_time: 6m
        expr: *firing
        exp_samples:
          - {labels: '{alertname="GridtrackGridStateInDoubt", kind="topology"}', value: 1}
          - {labels: '{alertname="GridtrackGridStateInDoubt", kind="unobservable"}', value: 1}
          - {labels: '{alertname="GridtrackGridStateInDoubt", kind="diverged"}', value: 1}
          - {labels: '{alertname="GridtrackMeterFault", kind="bad_data"}', value: 1}
          - {labels: '{alertname="GridtrackMeterFault", kind="stale"}', value: 1}
          - {labels: '{alertname="GridtrackMeterFault", kind="calibration"}', value: 1}
          - {labels: '{alertname="GridtrackMeterFault", kind="clock"}', value: 1}
          - {labels: '{alertname="GridtrackModelInDoubt", kind="model"}', value: 1}
          - {labels: '{alertname="GridtrackLimitPassed", kind="limit"}', value: 1}
      - {eval_time: 7m, exp_samples: [], expr: *firing }

  - name: an alarm recurs in 10% of the scans
    interval: 1m
    input_series:
      - {series: 'up{job="gridtrack", instance="a"}', values: 1x60}
      - {series: 'gridtrack_alarms_raised_total{instance="a", kind="bad_data"}', values: 0+6x60}
      - {series: 'gridtrack_alarms_raised_total{instance="a", kind="topology"}', values: 0x60}
      - {series: 'gridtrack_estimates_total{instance="a", kind="settled"}', values: 0+60x60}
      - {series: 'gridtrack_estimates_total{instance="a", kind="tracking"}', values: 0+600x60}
    promql_expr_test:
      - eval_time: 10m
        expr: *firing
        exp_samples:
          - {labels: '{alertname="GridtrackRecurringAlarms", kind="bad_data"}', value: 1}

  - name: two alarms in a few slow scans are chance
    interval: 1m
    input_series:
      - {series: 'up{job="gridtrack", instance="a"}', values: 1x60}
      - {series: 'gridtrack_alarms_raised_total{instance="a", kind="bad_data"}', values: 0 1 2x58}
      - {series: 'gridtrack_estimates_total{instance="a", kind="settled"}', values: 0+1x60}
    promql_expr_test:
      - {eval_time: 10m, exp_samples: [], expr: *firing }

  - name: readings are shed, refused and late
    interval: 1m
    input_series:
      - {series: 'up{job="gridtrack", instance="a"}', values: 1x60}
      - {series: 'gridtrack_readings_shed_total{instance="a"}', values: 0+9x60}
      - {series: 'gridtrack_readings_refused_total{instance="a", reason="unknown_id"}', values: 0+9x60}
      - {series: 'gridtrack_readings_skipped_total{instance="a"}', values: 0+9x60}
      - {series: 'gridtrack_readings_taken_total{instance="a"}', values: 0+1x60}
    promql_expr_test:
      - {eval_time: 5m, exp_samples: [], expr: *firing }
      - eval_time: 6m
        expr: *firing
        exp_samples:
          - {labels: '{alertname="GridtrackShedding"}', value: 1}
      - eval_time: 11m
        expr: *firing
        exp_samples:
          - {labels: '{alertname="GridtrackShedding"}', value: 1}
          - {labels: '{alertname="GridtrackRefusing"}', value: 1}
          - {labels: '{alertname="GridtrackReadingsLate"}', value: 1}

  - name: restarts
    interval: 1m
    input_series:
      - {series: 'up{job="gridtrack", instance="a"}', values: 1x60}
      - {series: 'process_start_time_seconds{job="gridtrack", instance="a"}', values: 0+60x4 240x55}
    promql_expr_test:
      - {eval_time: 3m, exp_samples: [], expr: *firing }
      - eval_time: 4m
        expr: *firing
        exp_samples:
          - {labels: '{alertname="GridtrackRestarting"}', value: 1}
      - {eval_time: 40m, exp_samples: [], expr: *firing }

  - name: a full disk
    interval: 1m
    input_series:
      - {series: 'up{job="gridtrack", instance="a"}', values: 1x60}
      - {series: 'gridtrack_state_ok{instance="a"}', values: 1 0 1}
    promql_expr_test:
      - eval_time: 1m
        expr: *firing
        exp_samples:
          - {labels: '{alertname="GridtrackStateFileTrouble"}', value: 1}
      - {eval_time: 2m, exp_samples: [], expr: *firing }

  - name: a damaged state file at the start, and a failed write later
    interval: 1m
    input_series:
      - {series: 'up{job="gridtrack", instance="a"}', values: 1x60}
      - {series: 'gridtrack_state_errors_total{instance="a", job="gridtrack"}', values: 1x29 2x30}
      - {series: 'process_start_time_seconds{job="gridtrack", instance="a"}', values: 0x60}
    promql_expr_test:
      - eval_time: 0m
        expr: *firing
        exp_samples:
          - {labels: '{alertname="GridtrackStateFileTrouble"}', value: 1}
      - {eval_time: 20m, exp_samples: [], expr: *firing }
      - eval_time: 30m
        expr: *firing
        exp_samples:
          - {labels: '{alertname="GridtrackStateFileTrouble"}', value: 1}

  - name: an internal error and a refused reload
    interval: 1m
    input_series:
      - {series: 'up{job="gridtrack", instance="a"}', values: 1x60}
      - {series: 'gridtrack_estimator_faults_total{instance="a"}', values: 0 1x59}
      - {series: 'gridtrack_config_reloads_total{instance="a", result="failed"}', values: 0 1x59}
    promql_expr_test:
      - eval_time: 1m
        expr: *firing
        exp_samples:
          - {labels: '{alertname="GridtrackInternalError"}', value: 1}
          - {labels: '{alertname="GridtrackReloadRefused"}', value: 1}
      - {eval_time: 20m, exp_samples: [], expr: *firing }

  - name: the words name the estimator and the kind
    interval: 1m
    input_series:
      - {series: 'gridtrack_alarms_active{instance="a", kind="topology"}', values: 1x5}
    alert_rule_test:
      - eval_time: 1m
        alertname: GridtrackGridStateInDoubt
        exp_alerts:
          - exp_labels: {instance: a, kind: topology, severity: critical}
            exp_annotations: {summary: a has a lasting topology alarm. See /alarms.}
