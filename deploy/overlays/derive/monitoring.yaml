apiVersion: v1
kind: Service
metadata:
  name: dstec-derive
  labels: {app.kubernetes.io/name: dstec-derive}
spec:
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: dstec-derive}
  ports:
    - {name: http, port: 80, targetPort: http}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: dstec-derive
  labels: {release: kube-prometheus-stack}  # The name of your Helm release of that chart.
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: dstec-derive}
  endpoints:
    - {port: http, path: /metrics, interval: 30s}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: dstec-derive
  labels: {release: kube-prometheus-stack}
spec:
  groups:
    - name: dstec-derive
      rules:
        - alert: DstecDeriveDown
          expr: absent(dstec_derive_ready)
          for: 10m
          labels: {severity: warning}
          annotations:
            summary: dstec derive is not running, so no new data is made.
        - alert: DstecDeriveNotReady
          expr: min(dstec_derive_ready) == 0
          for: 30m
          labels: {severity: warning}
          annotations:
            summary: dstec derive cannot fetch, is leaving rows out, or gets no new data. Its /readyz gives the cause.
        - alert: DstecDeriveLate
          expr: max by (satellite) (dstec_derive_data_age_seconds) > 8 * 3600
          for: 30m
          labels: {severity: warning}
          annotations:
            summary: "The newest derived data of {{ $labels.satellite }} is over 8 hours old. Look at the archive's NRT folder."
        - alert: DstecDeriveOrbitsFailing
          expr: max(dstec_derive_orbit_errors) > 0
          for: 1d
          labels: {severity: warning}
          annotations:
            summary: No new elements have come for a day. The warnings of /readyz give the cause.
