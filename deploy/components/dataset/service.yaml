apiVersion: v1
kind: Service
metadata:
  name: dstec-dataset
  labels: {app.kubernetes.io/name: dstec-dataset}
spec:
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: dstec-dataset}
  ports:
    - {name: http, port: 80, targetPort: http}
