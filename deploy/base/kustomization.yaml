apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - deployment.yaml
  - service.yaml
  - disruption-budget.yaml
configMapGenerator:
  - name: dstec
    files: [config.toml]
  # DSTEC_ variables for every dstec pod, which override that file. Merge yours into it.
  - name: dstec-env
