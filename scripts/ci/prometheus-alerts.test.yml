# For `promtool test rules`. In each test the job `bad` must raise the alert, and the job `good` must not.
rule_files: [../../config/prometheus-alerts.yml]
evaluation_interval: 1m

tests:
  - name: an owner that dies, and one that hands over
    interval: 1m
    input_series:
      - { series: 'mendfs_stripes{job="bad", instance="a"}', values: 1x5 stale }
      - { series: 'mendfs_stripes{job="good", instance="a"}', values: 1x5 stale }
      - { series: 'mendfs_stripes{job="good", instance="b"}', values: _x7 1x20 }
      - { series: 'mendfs_serve_held{job="unmounted", instance="c"}', values: 0x20 }
    alert_rule_test:
      - alertname: MendfsNoOwner
        eval_time: 15m
        exp_alerts:
          - exp_labels: { job: bad, severity: critical }
            exp_annotations: { summary: No mount of bad answers. Run `mendfs status`. }
          - exp_labels: { job: unmounted, severity: critical }
            exp_annotations: { summary: No mount of unmounted answers. Run `mendfs status`. }

  - name: losses
    interval: 1m
    input_series:
      - { series: 'mendfs_state{job="bad", state="data-loss"}', values: 1x70 }
      - { series: 'mendfs_state{job="bad", state="healthy"}', values: 0x70 }
      - { series: 'mendfs_can_lose_nodes{job="bad"}', values: 0x70 }
      - { series: 'mendfs_lacking_bytes{job="bad"}', values: 3221225472x70 }
      - { series: 'mendfs_state{job="good", state="data-loss"}', values: 0x70 }
      - { series: 'mendfs_state{job="good", state="healthy"}', values: 0x30 1x40 }
      - { series: 'mendfs_can_lose_nodes{job="good"}', values: 1x70 }
      - { series: 'mendfs_lacking_bytes{job="good"}', values: 0x70 }
    alert_rule_test:
      - alertname: MendfsDataLost
        eval_time: 10m
        exp_alerts:
          - exp_labels: { job: bad, severity: critical }
            exp_annotations: { summary: "Some files of bad cannot be read. Bring nodes back, and run `mendfs status`." }
      - alertname: MendfsNoRedundancy
        eval_time: 10m
        exp_alerts:
          - exp_labels: { job: bad, severity: critical }
            exp_annotations: { summary: The next failure in bad loses data. Run `mendfs status`. }
      - alertname: MendfsNoRoomToHeal
        eval_time: 10m
        exp_alerts:
          - exp_labels: { job: bad, severity: critical }
            exp_annotations: { summary: "Healing bad takes 3GiB more room. Add a node, or delete files." }
      - { alertname: MendfsNotHealing, eval_time: 20m, exp_alerts: [] }
      - alertname: MendfsNotHealing
        eval_time: 65m
        exp_alerts:
          - exp_labels: { job: bad, severity: warning }
            exp_annotations: { summary: For an hour bad has not been healthy. Run `mendfs status`. }

  - name: warnings
    interval: 1m
    input_series:
      - { series: 'mendfs_warning{job="bad", kind="one", node="n1"}', values: 1x40 }
      - { series: 'mendfs_warning{job="bad", kind="two"}', values: 1x40 }
      - { series: 'mendfs_free_bytes{job="bad"}', values: 5x40 }
      - { series: 'mendfs_data_bytes{job="bad"}', values: 95x40 }
      - { series: 'mendfs_node_damage_total{job="bad", node="n1"}', values: 0x10 1x30 }
      - { series: 'mendfs_standbys_ready{job="bad"}', values: 1x40 }
      - { series: 'mendfs_coordinator_up{job="bad"}', values: 0x40 }
      - { series: 'mendfs_serve_errors_total{job="bad", instance="a", kind="read"}', values: 0+1x40 }
      - { series: 'mendfs_warning{job="good", kind="one"}', values: 1x10 stale }
      - { series: 'mendfs_free_bytes{job="good"}', values: 20x40 }
      - { series: 'mendfs_data_bytes{job="good"}', values: 80x40 }
      - { series: 'mendfs_node_damage_total{job="good", node="n1"}', values: 4x40 }
      - { series: 'mendfs_standbys_ready{job="good"}', values: 1x40 }
      - { series: 'mendfs_coordinator_up{job="good"}', values: 1x40 }
      - { series: 'mendfs_serve_errors_total{job="good", instance="a", kind="read"}', values: 0x15 1x25 }
    alert_rule_test:
      - alertname: MendfsWarning
        eval_time: 30m
        exp_alerts:
          - exp_labels: { job: bad, kind: one, node: n1, severity: warning }
            exp_annotations: { summary: The pool bad warns of one on n1. `mendfs status` gives the command that helps. }
          - exp_labels: { job: bad, kind: two, severity: warning }
            exp_annotations: { summary: The pool bad warns of two. `mendfs status` gives the command that helps. }
      - alertname: MendfsNearlyFull
        eval_time: 30m
        exp_alerts:
          - exp_labels: { job: bad, severity: warning }
            exp_annotations: { summary: "Only 5% of bad is free. Add a node, or delete files." }
      - alertname: MendfsNodeDamage
        eval_time: 30m
        exp_alerts:
          - exp_labels: { job: bad, node: n1, severity: warning }
            exp_annotations: { summary: Node n1 of bad has returned damaged data. Check its disk. }
      - alertname: MendfsNoTakeover
        eval_time: 30m
        exp_alerts:
          - exp_labels: { job: bad, severity: warning }
            exp_annotations: { summary: No machine would take bad over. `mendfs status` says why. }
      - alertname: MendfsServerErrors
        eval_time: 30m
        exp_alerts:
          - exp_labels: { job: bad, instance: a, severity: warning }
            exp_annotations: { summary: Calls to the server a of bad keep failing. Check its disk. }
