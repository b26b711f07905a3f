apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: dstec
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: dstec}
  endpoints:
    - {port: http, path: /metrics, interval: 30s}
