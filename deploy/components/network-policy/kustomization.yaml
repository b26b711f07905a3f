# Limits who can connect to these pods. What they connect to is not limited.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
namespace: dstec
resources:
  - policies.yaml
