# As production, with a server that gives the stream to HAPI and GeoJSON clients.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: dstec
resources:
  - ../production
  - deployment.yaml
  - rules.yaml
images:
  - {name: doris-dstec, newName: registry.example/doris-dstec}  # Where you pushed it.
