# The daemons, their own broker of three servers, and monitoring.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: dstec
resources:
  - ../../namespace
  - ../../base
  - ../../nats
  - ../../monitoring
