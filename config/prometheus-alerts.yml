# Alert rules for Prometheus. Name this file under `rule_files`.
#
# Scrape each pool's mounts and servers under one job of their own. The rules go by `job`, so an alert carries on
# across a takeover.
groups:
  - name: mendfs
    rules:
      - alert: MendfsNoOwner
        expr: >
          group by (job) (mendfs_serve_held or mendfs_standbys or last_over_time(mendfs_stripes[1d]))
          unless group by (job) (mendfs_stripes)
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: No mount of {{ $labels.job }} answers. Run `mendfs status`.

      - alert: MendfsDataLost
        expr: max by (job) (mendfs_state{state="data-loss"}) == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: Some files of {{ $labels.job }} cannot be read. Bring nodes back, and run `mendfs status`.

      - alert: MendfsNoRedundancy
        expr: min by (job) (mendfs_can_lose_nodes) == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: The next failure in {{ $labels.job }} loses data. Run `mendfs status`.

      - alert: MendfsNoRoomToHeal
        expr: max by (job) (mendfs_lacking_bytes) > 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: Healing {{ $labels.job }} takes {{ $value | humanize1024 }}B more room. Add a node, or delete files.

      - alert: MendfsNotHealing
        expr: max by (job) (mendfs_state{state="healthy"}) == 0
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: For an hour {{ $labels.job }} has not been healthy. Run `mendfs status`.

      - alert: MendfsWarning
        expr: max by (job, kind, node) (mendfs_warning) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: >-
            The pool {{ $labels.job }} warns of {{ $labels.kind }}{{ with $labels.node }} on {{ . }}{{ end }}.
            `mendfs status` gives the command that helps.

      - alert: MendfsNearlyFull
        expr: max by (job) (mendfs_free_bytes / (mendfs_free_bytes + mendfs_data_bytes)) < 0.1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: Only {{ $value | humanizePercentage }} of {{ $labels.job }} is free. Add a node, or delete files.

      - alert: MendfsNodeDamage
        expr: max by (job, node) (increase(mendfs_node_damage_total[1d])) > 0
        labels: { severity: warning }
        annotations:
          summary: Node {{ $labels.node }} of {{ $labels.job }} has returned damaged data. Check its disk.

      - alert: MendfsScrubOverdue
        expr: time() - max by (job) (mendfs_last_scrub_timestamp_seconds > 0) > 60 * 86400
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: No scrub of {{ $labels.job }} has finished in 60 days. Run `mendfs scrub`.

      - alert: MendfsNoTakeover
        expr: max by (job) (mendfs_standbys_ready * mendfs_coordinator_up) == 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: No machine would take {{ $labels.job }} over. `mendfs status` says why.

      - alert: MendfsServerErrors
        expr: sum by (job, instance) (increase(mendfs_serve_errors_total{kind=~"read|write|remove|list"}[15m])) > 0
        for: 20m
        labels: { severity: warning }
        annotations:
          summary: Calls to the server {{ $labels.instance }} of {{ $labels.job }} keep failing. Check its disk.
