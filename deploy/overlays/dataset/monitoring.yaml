apiVersion: v1
kind: Service
metadata:
  name: dstec-dataset
  labels: {app.kubernetes.io/name: dstec-dataset}
spec:
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: dstec-dataset}
  ports:
    - {name: http, port: 80, targetPort: http}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: dstec-dataset
  labels: {release: kube-prometheus-stack}  # The name of your Helm release of that chart.
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: dstec-dataset}
  endpoints:
    - {port: http, path: /metrics, interval: 30s}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: dstec-dataset
  labels: {release: kube-prometheus-stack}
spec:
  groups:
    - name: dstec-dataset
      rules:
        - alert: DstecDatasetDown
          expr: absent(dstec_dataset_lag_seconds)
          for: 10m
          labels: {severity: warning}
          annotations:
            summary: The dataset's writer is not running. Start it before the stream's retention runs out.
        - alert: DstecDatasetBehind
          expr: max(dstec_dataset_lag_seconds) > 900
          for: 10m
          labels: {severity: warning}
          annotations:
            summary: The dataset is over 15 minutes behind the stream. Its /readyz gives the cause.
        - alert: DstecDatasetIncomplete
          expr: max(dstec_dataset_incomplete_days) > 0
          for: 10m
          labels: {severity: warning}
          annotations:
            summary: Some days expired before they were written. Backfill those that the log event day_incomplete names.
