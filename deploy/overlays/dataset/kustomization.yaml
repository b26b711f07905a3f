# As production, with a subscriber that keeps every record and arc as Parquet on a volume.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: dstec
resources:
  - ../production
  - deployment.yaml
  - monitoring.yaml
images:
  - {name: doris-dstec, newName: registry.example/doris-dstec}  # Where you pushed it.
