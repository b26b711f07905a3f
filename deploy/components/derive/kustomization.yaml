# A producer that makes dSTEC files from IGN's raw DORIS RINEX, and feeds the daemons with them.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
namespace: dstec
resources:
  - deployment.yaml
  - service.yaml
  - volume-claim.yaml
components:
  - ../drop-folder
