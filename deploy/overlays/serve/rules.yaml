apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: dstec-serve
  labels: {release: kube-prometheus-stack}  # The name of your Helm release of that chart.
spec:
  groups:
    - name: dstec-serve
      rules:
        - alert: DstecServeNotReady
          expr: absent(dstec_serve_ready == 1)
          for: 10m
          labels: {severity: warning}
          annotations:
            summary: No dstec serve is running and able to read its source. Its /readyz gives the cause.
        - alert: DstecServeFailing
          expr: sum(increase(dstec_serve_requests_total{outcome=~"failed|busy"}[15m])) > 0
          for: 30m
          labels: {severity: warning}
          annotations:
            summary: Requests keep failing or being turned away. The log's request_ended events say which.
