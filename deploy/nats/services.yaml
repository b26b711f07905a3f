apiVersion: v1
kind: Service
metadata:
  name: dstec-nats
spec:
  selector: {app.kubernetes.io/name: dstec-nats}
  ports:
    - {name: client, port: 4222}
---
apiVersion: v1
kind: Service
metadata:
  name: dstec-nats-routes
spec:
  clusterIP: None
  publishNotReadyAddresses: true  # The servers must find each other in order to become ready.
  selector: {app.kubernetes.io/name: dstec-nats}
  ports:
    - {name: routes, port: 6222}
