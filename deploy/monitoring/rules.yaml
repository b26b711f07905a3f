# What the daemon cannot report itself. Its own alerts go straight to its notifiers.
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: dstec
spec:
  groups:
    - name: dstec
      rules:
        # 1 for each option that should be running. kube-state-metrics knows, even of one that has
        # never started. Without it, an option counts if it was a target in the last 14 days.
        - record: job:dstec_installed
          expr: >-
            group by (namespace, job) (
              label_replace(
                kube_deployment_spec_replicas{deployment=~"dstec-(dataset|derive|serve)"},
                "job", "$1", "deployment", "(.*)"
              )
              or (
                last_over_time(up{job=~"dstec-(dataset|derive|serve)"}[14d])
                unless on (namespace) kube_deployment_spec_replicas{deployment="dstec"}
              )
            )
        - alert: DstecDown
          expr: absent(up{job="dstec"} == 1)
          for: 5m
          labels: {severity: critical}
          annotations:
            summary: No dstec replica is answering, so nothing is published and nothing alerts.
        - alert: DstecBrokerUnreachable
          expr: max(dstec_broker_connected) == 0
          for: 2m
          labels: {severity: critical}
          annotations:
            summary: No dstec replica can reach NATS.
        - alert: DstecStreamUnavailable
          expr: min(dstec_problem{cause="stream_unavailable"}) == 1
          for: 5m
          labels: {severity: critical}
          annotations:
            summary: NATS is reachable but the stream does not answer. Bring back a majority of its servers.
        - alert: DstecDiskFull
          expr: max(dstec_problem{cause="disk_full"}) == 1
          for: 2m
          labels: {severity: critical}
          annotations:
            summary: The broker cannot write to its disk. Free some space, and then restart that NATS server.
        - alert: DstecStreamFull
          expr: max(dstec_problem{cause="stream_full"}) == 1
          for: 2m
          labels: {severity: critical}
          annotations:
            summary: The stream or the broker is at a size limit. /readyz says which limit to change.
        - alert: DstecConsumerLimit
          expr: max(dstec_problem{cause="consumer_limit"}) == 1
          for: 5m
          labels: {severity: critical}
          annotations:
            summary: The stream has as many consumers as it allows. Delete those that are not in use.
        - alert: DstecFenceStuck
          expr: max(dstec_problem{cause="fence_stuck"}) == 1
          for: 2m
          labels: {severity: critical}
          annotations:
            summary: The broker refuses commits that no other writer has overtaken. Upgrade NATS to 2.15.
        - alert: DstecOldServer
          expr: max(dstec_problem{cause="old_server"}) == 1
          for: 2m
          labels: {severity: critical}
          annotations:
            summary: A NATS server is older than 2.12.8, and would lose or repeat records. Upgrade it to 2.15.
        - alert: DstecCommitsFailing
          expr: max(dstec_problem{cause="commit_failing"}) == 1
          for: 10m
          labels: {severity: critical}
          annotations:
            summary: NATS keeps refusing commits. /readyz gives the cause.
        - alert: DstecFileBlocked
          expr: max(dstec_problem{cause="file_blocked"}) == 1
          for: 2m
          labels: {severity: warning}
          annotations:
            summary: A file cannot be committed. /readyz gives the cause.
        # It stands back while the daemon's own source_down is going to a notifier.
        - alert: DstecSourceUnreachable
          expr: >-
            max by (source) (dstec_source_up{source!~"maps .*"}) == 0
            unless on () (
              max(dstec_active_alerts{kind="source_down"}) > 0
              and on () count(dstec_notifications_total)
            )
          for: 15m
          labels: {severity: critical}
          annotations:
            summary: The source {{ $labels.source }} is failing for every replica. dstec status gives the cause.
        - alert: DstecStreamRepaired
          expr: sum(increase(dstec_stream_repairs_total[1h])) > 0
          labels: {severity: warning}
          annotations:
            summary: The broker lost stored messages, and the daemon has published them again. Check its disk.
        - alert: DstecDataLost
          expr: max(dstec_problems{code="data_lost"}) > 0
          for: 5m
          labels: {severity: critical}
          annotations:
            summary: The broker has lost data that the daemon cannot get again. dstec status gives the cure.
        - alert: DstecReplicaOffline
          expr: max by (server) (dstec_stream_replica_up) == 0
          for: 1m
          labels: {severity: warning}
          annotations:
            summary: The NATS server {{ $labels.server }} is offline. The stream stops if most of its servers are.
        - alert: DstecReplicaLagging
          expr: >-
            max by (server) (dstec_stream_replica_current) == 0
            and max by (server) (dstec_stream_replica_up) == 1
          for: 5m
          labels: {severity: warning}
          annotations:
            summary: The NATS server {{ $labels.server }} is behind the stream's leader. Check its disk and its log.
        - alert: DstecClockSkew
          expr: max(abs(dstec_clock_skew_seconds)) > 30
          for: 10m
          labels: {severity: warning}
          annotations:
            summary: A daemon's clock and the broker's are over 30 s apart. Check NTP on their nodes.
        - alert: DstecStreamNearlyFull
          expr: max(dstec_stream_size_bytes / (dstec_stream_limit_bytes > 0)) > 0.85
          for: 15m
          labels: {severity: warning}
          annotations:
            summary: The stream is over 85% of nats.max_bytes, at which it refuses new data.
        - alert: DstecNotifierFailing
          expr: >-
            sum by (notifier) (increase(dstec_notifications_total{result="failed"}[10m])) > 0
            and sum by (notifier) (increase(dstec_notifications_total{result="ok"}[10m])) == 0
          for: 15m
          labels: {severity: warning}
          annotations:
            summary: Alerts are waiting, as the notifier {{ $labels.notifier }} does not take them.
