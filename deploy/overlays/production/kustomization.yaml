# The daemon, its own three-node broker, and monitoring.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: dstec
resources:
  - namespace.yaml
  - ../../base
  - ../../nats
  - ../../monitoring
images:
  - {name: doris-dstec, newName: registry.example/doris-dstec}  # Where you pushed it.
