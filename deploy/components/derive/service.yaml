apiVersion: v1
kind: Service
metadata:
  name: dstec-derive
  labels: {app.kubernetes.io/name: dstec-derive}
spec:
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: dstec-derive}
  ports:
    - {name: http, port: 80, targetPort: http}
