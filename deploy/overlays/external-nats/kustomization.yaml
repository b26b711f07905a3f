# The daemon alone, on a broker that you already run (2.15 is best, 2.12.8 the least, sync_interval: always).
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: dstec
resources:
  - ../../base
images:
  - {name: doris-dstec, newName: registry.example/doris-dstec}  # Where you pushed it.
patches:
  - target: {kind: Deployment, name: dstec}
    patch: |-
      - op: add
        path: /spec/template/spec/containers/0/env/-
        value: {name: DSTEC_NATS_URL, value: "nats://nats.nats:4222"}
