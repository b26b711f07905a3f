apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: dstec-nats
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: dstec-nats}
