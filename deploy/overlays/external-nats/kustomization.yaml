# The daemons alone, on a broker that you already run. docs/operations.md says what it needs.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: dstec
resources:
  - ../../namespace
  - ../../base
configMapGenerator:
  - name: dstec-env
    behavior: merge
    literals:
      - DSTEC_NATS_URL=nats://nats.nats:4222
