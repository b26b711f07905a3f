apiVersion: v1
kind: Service
metadata:
  name: dstec-serve
  labels: {app.kubernetes.io/name: dstec-serve}
spec:
  selector: {app.kubernetes.io/name: dstec-serve}
  ports:
    - {name: http, port: 80, targetPort: http}
