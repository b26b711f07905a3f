# A server that gives the stream to HAPI and GeoJSON clients.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
namespace: dstec
resources:
  - deployment.yaml
  - service.yaml
