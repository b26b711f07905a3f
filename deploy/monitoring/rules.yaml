# What the daemon cannot report itself. Its own alerts go straight to its notifiers.
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: dstec
  labels: {release: kube-prometheus-stack}  # The name of your Helm release of that chart.
spec:
  groups:
    - name: dstec
      rules:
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
          expr: max(dstec_ready) == 0 and max(dstec_broker_connected) == 1
          for: 5m
          labels: {severity: critical}
          annotations:
            summary: NATS is reachable but the stream does not answer. The cluster may lack a quorum.
        - alert: DstecCommitsFailing
          expr: sum(increase(dstec_commit_errors_total{cause="broker"}[5m])) > 0 and max(dstec_ready) == 1
          for: 10m
          labels: {severity: critical}
          annotations:
            summary: NATS keeps refusing commits. The stream may be full.
        - alert: DstecFileBlocked
          expr: sum(increase(dstec_commit_errors_total{cause="blocked"}[1h])) > 0
          labels: {severity: warning}
          annotations:
            summary: A file cannot be committed. The log event source_error gives the cause.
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
