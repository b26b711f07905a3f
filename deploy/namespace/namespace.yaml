apiVersion: v1
kind: Namespace
metadata:
  name: dstec
  labels: {pod-security.kubernetes.io/enforce: restricted}
