# Prometheus alert rules for `hrs run` (scrape job "hrs") and `hrs edge` ("hrs-edge").
groups:
  - name: hrs-job
    rules:
      - alert: HrsDown
        expr: up{job=~"hrs|hrs-edge"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.job }} at {{ $labels.instance }} does not answer."
      - alert: HrsDecisionsLag
        expr: time() - hrs_watermark_seconds > 300
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "Decisions are over 5 minutes behind. Check Kafka and the job's CPU."
      - alert: HrsRecordsExpired
        expr: increase(hrs_records_expired_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "Kafka deleted requests before the job read them. Raise the topic's retention."
      - alert: HrsRecordsRejected
        expr: rate(hrs_records_rejected_total[10m]) / rate(hrs_records_read_total[10m]) > 0.01
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Over 1% of the records are rejected. The rejected topic says why."
      - alert: HrsSavingUnproven
        expr: abs(hrs_job_control_error_share) > abs(hrs_job_saved_share)
        for: 30m
        labels: {severity: info}
        annotations:
          summary: "The model's error on the control edges is larger than the saving."
      - alert: HrsRefitsFail
        expr: increase(hrs_refits_failed_total[1h]) > 0
        labels: {severity: info}
        annotations:
          summary: "A refit failed, so the model keeps its old parameters."

  - name: hrs-edges
    rules:
      - alert: HrsEdgeSuspended
        expr: hrs_suspended == 1
        labels: {severity: warning}
        annotations:
          summary: "Edge {{ $labels.edge }} served less than plain nginx would, so its agent is suspended."
      - alert: HrsEdgeBelowPrediction
        expr: hrs_below_prediction
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Edge {{ $labels.edge }} serves less than predicted. Likely cause: {{ $labels.cause }}."
      - alert: HrsEdgeWrongMinUses
        expr: hrs_logged_min_uses
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The proxy_cache_min_uses of edge {{ $labels.edge }} is not the job's --min-uses."
      - alert: HrsEdgeDuplicates
        expr: rate(hrs_duplicates_total[10m]) / rate(hrs_requests_total[10m]) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Edge {{ $labels.edge }} sends its records twice. Check for a second log shipper."
      - alert: HrsEdgeRefusesPins
        expr: hrs_refused_pins > 0
        labels: {severity: warning}
        annotations:
          summary: "Edge {{ $labels.edge }} refuses a pin that is larger than its capacity."
      - alert: HrsEdgeSilent
        expr: >-
          rate(hrs_requests_total[10m]) == 0
          and rate(hrs_requests_total[1d]) > 0.1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Edge {{ $labels.edge }} sends no requests. Check it, its agent and its log shipper."
      - alert: HrsEdgeLogLate
        expr: >-
          hrs_log_delay_seconds > 10
          or rate(hrs_late_requests_total[10m]) / rate(hrs_requests_total[10m]) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The log of edge {{ $labels.edge }} is late. Check its buffering and its clock."
      - alert: HrsEdgeClockAhead
        expr: hrs_clock_offset_seconds > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The clock of edge {{ $labels.edge }} is ahead. Check it and the log's time zone."

  - name: hrs-agents
    rules:
      - alert: HrsAgentNotRemoving
        expr: hrs_edge_removing == 0 unless hrs_edge_suspended == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The agent at {{ $labels.instance }} obeys no decisions. Its log says why."
      - alert: HrsAgentBacklog
        expr: hrs_edge_backlog_seconds > 30
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The agent at {{ $labels.instance }} cannot keep up with its removals."
      - alert: HrsAgentErrors
        expr: >-
          increase(hrs_edge_disk_errors_total[15m]) > 0
          or increase(hrs_edge_removal_failures_total[15m]) > 10
        labels: {severity: warning}
        annotations:
          summary: "The agent at {{ $labels.instance }} has disk errors or failed removals."
      - alert: HrsAgentLosesFiles
        expr: rate(hrs_edge_lost_items_total[10m]) > 0.1 * rate(hrs_edge_removals_total[10m])
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Wanted files vanish at {{ $labels.instance }}. Raise keys_zone's size or inactive."
