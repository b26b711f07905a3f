apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - statefulset.yaml
  - services.yaml
  - disruption-budget.yaml
configMapGenerator:
  - name: dstec-nats
    files: [cluster.conf, server.conf, start.sh, tls.conf]
