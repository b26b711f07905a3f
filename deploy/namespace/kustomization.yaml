# Apart from all else, because deleting a namespace deletes every volume claim and Secret in it.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - namespace.yaml
