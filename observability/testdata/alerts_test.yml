# For promtool: every alert fires for the sick mount, and none for the healthy one.
rule_files: [../alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="fabricfs",instance="sick"}', values: 0+0x10}
      - {series: 'up{job="fabricfs",instance="well"}', values: 1+0x10}
      - {series: 'fabricfs_connection_state{state="online",instance="sick"}', values: 0+0x10}
      - {series: 'fabricfs_connection_state{state="online",instance="well"}', values: 1+0x10}
      - {series: 'fabricfs_connection_state{state="suspect",instance="well"}', values: 0+0x10}
      - {series: 'fabricfs_mutations_unsettled{instance="sick"}', values: 1+0x10}
      - {series: 'fabricfs_mutations_unsettled{instance="well"}', values: 0+0x10}
      - {series: 'fabricfs_request_duration_seconds_count{errno="ENOSPC",instance="sick"}', values: 0+1x10}
      - {series: 'fabricfs_request_duration_seconds_count{errno="EIO",instance="sick"}', values: 0+1x10}
      - {series: 'fabricfs_request_duration_seconds_count{errno="EIO",instance="well"}', values: 0+1x10}
      - {series: 'fabricfs_request_duration_seconds_count{errno="OK",instance="well"}', values: 0+1000x10}
      - {series: 'fabricfs_process_restarts_total{instance="sick"}', values: 0+1x10}
      - {series: 'fabricfs_process_restarts_total{instance="well"}', values: 0+0x5 1+0x4}
      - {series: 'fabricfs_actor_restarts_total{actor="handle",instance="sick"}', values: 0+0x10}
      - {series: 'fabricfs_actor_restarts_total{actor="handle",instance="well"}', values: 0+0x10}
      - {series: 'fabricfs_mailbox_depth{instance="sick"}', values: 1000+0x10}
      - {series: 'fabricfs_mailbox_depth{instance="well"}', values: 3+0x10}
      - {series: 'fabricfs_mailbox_capacity{instance="sick"}', values: 1024+0x10}
      - {series: 'fabricfs_mailbox_capacity{instance="well"}', values: 1024+0x10}
      - {series: 'fabricfs_quota_used_bytes{instance="sick"}', values: 95+0x10}
      - {series: 'fabricfs_quota_used_bytes{instance="well"}', values: 95+0x10}
      - {series: 'fabricfs_quota_limit_bytes{instance="sick"}', values: 100+0x10}
      - {series: 'fabricfs_quota_limit_bytes{instance="well"}', values: 0+0x10}
      - {series: 'fabricfs_quota_inodes_used{instance="well"}', values: 80+0x10}
      - {series: 'fabricfs_quota_inodes_limit{instance="well"}', values: 100+0x10}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples:
          - {labels: '{instance="sick"}', value: 8}
