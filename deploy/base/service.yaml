apiVersion: v1
kind: Service
metadata:
  name: dstec
  labels: {app.kubernetes.io/name: dstec}
spec:
  publishNotReadyAddresses: true  # The page is wanted most when the daemons are not ready.
  selector: {app.kubernetes.io/name: dstec}
  ports:
    - {name: http, port: 80, targetPort: http}
