apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: dstec
spec:
  minAvailable: 1
  # A broker outage makes both pods unready, and must not block a node's drain.
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {app.kubernetes.io/name: dstec}
