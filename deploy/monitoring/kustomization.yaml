# Needs the Prometheus Operator. Grafana's sidecar finds the dashboard by its label.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
labels:
  - pairs: {app.kubernetes.io/name: dstec-monitoring}
  - pairs: {release: kube-prometheus-stack}  # The name of your Helm release of that chart.
resources:
  - service-monitors.yaml
  - rules.yaml
  - option-rules.yaml
configMapGenerator:
  - name: dstec-dashboard
    files: [dashboard.json]
    options:
      disableNameSuffixHash: true
      labels: {grafana_dashboard: "1"}
