# As drop-folder, with a producer that fills the shared volume from IGN's raw DORIS RINEX.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: dstec
resources:
  - ../drop-folder
  - deployment.yaml
  - monitoring.yaml
images:
  - {name: doris-dstec, newName: registry.example/doris-dstec}  # Where you pushed it.
