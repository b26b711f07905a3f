# A subscriber that keeps every record and arc as Parquet on a volume.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
namespace: dstec
resources:
  - deployment.yaml
  - service.yaml
  - volume-claim.yaml
