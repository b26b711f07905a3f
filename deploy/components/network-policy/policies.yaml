apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: dstec-nats
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: dstec-nats}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: 4222}]
      from:
        - podSelector: {}  # Every pod of this namespace.
        - namespaceSelector:
            matchLabels: {dstec-client: "true"}
    - ports: [{port: 6222}]
      from:
        - podSelector:
            matchLabels: {app.kubernetes.io/name: dstec-nats}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: dstec-http
spec:
  podSelector:
    matchExpressions:
      - key: app.kubernetes.io/name
        operator: In
        values: [dstec, dstec-dataset, dstec-derive, dstec-serve]
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: 8080}]
      from:
        - podSelector: {}
        - namespaceSelector:
            matchLabels: {dstec-client: "true"}
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: monitoring}  # Prometheus.
