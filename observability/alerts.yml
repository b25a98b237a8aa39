# Prometheus alerting rules for mounts scraped under the job name "fabricfs".
groups:
  - name: fabricfs
    rules:
      - alert: FabricfsDown
        expr: up{job="fabricfs"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer; its mount is gone or hung."
      - alert: FabricfsReadOnly
        expr: fabricfs_connection_state{state="online"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.mount }} refuses writes; see connection.lastError in .status."
      - alert: FabricfsUnknownOutcomes
        expr: fabricfs_mutations_unsettled > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.mount }} has writes that may or may not have landed; see unknown in .status."
      - alert: FabricfsStoreFull
        expr: sum by (instance, mount) (increase(fabricfs_request_duration_seconds_count{errno="ENOSPC"}[5m])) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.mount }} is out of disk space or of buffer memory."
      - alert: FabricfsQuotaNearlyFull
        expr: >
          fabricfs_quota_used_bytes / (fabricfs_quota_limit_bytes > 0) > 0.9
          or fabricfs_quota_inodes_used / (fabricfs_quota_inodes_limit > 0) > 0.9
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.space }} on {{ $labels.mount }} has used over 90% of its quota; see fabricfs quota ls."
      - alert: FabricfsRequestsFailing
        expr: >
          sum by (instance, mount) (rate(fabricfs_request_duration_seconds_count{errno=~"EIO|ETIMEDOUT"}[5m]))
          / sum by (instance, mount) (rate(fabricfs_request_duration_seconds_count[5m])) > 0.01
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Over 1% of the requests to {{ $labels.mount }} fail or time out."
      - alert: FabricfsRestarting
        expr: >
          sum by (instance, mount) (increase(fabricfs_process_restarts_total[15m]))
          + sum by (instance, mount) (increase(fabricfs_actor_restarts_total[15m])) > 3
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.mount }} keeps restarting; its log has the causes and the stacks."
      - alert: FabricfsMailboxFull
        expr: fabricfs_mailbox_depth / fabricfs_mailbox_capacity > 0.8
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.actor }} actor of {{ $labels.mount }} is falling behind."
