# The monitor of an option that is not installed selects nothing.
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: dstec
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: dstec}
  endpoints:
    - {port: http, path: /metrics, interval: 30s}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: dstec-dataset
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: dstec-dataset}
  endpoints:
    - {port: http, path: /metrics, interval: 30s}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: dstec-derive
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: dstec-derive}
  endpoints:
    - {port: http, path: /metrics, interval: 30s}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: dstec-serve
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: dstec-serve}
  endpoints:
    - {port: http, path: /metrics, interval: 30s}
