# Apart from the other tests, which take too long over 60 days in steps of a minute.
rule_files: [../../config/prometheus-alerts.yml]
evaluation_interval: 1d

tests:
  - interval: 1d
    input_series:
      - { series: 'mendfs_last_scrub_timestamp_seconds{job="bad"}', values: 1x70 }
      - { series: 'mendfs_last_scrub_timestamp_seconds{job="good"}', values: 1x30 2592000x40 }
    alert_rule_test:
      - alertname: MendfsScrubOverdue
        eval_time: 65d
        exp_alerts:
          - exp_labels: { job: bad, severity: warning }
            exp_annotations: { summary: No scrub of bad has finished in 60 days. Run `mendfs scrub`. }
