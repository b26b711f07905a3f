apiVersion: apps/v1
kind: Deployment
metadata:
  name: dstec-serve
  labels: {app.kubernetes.io/name: dstec-serve}
spec:
  replicas: 1
  selector:
    matchLabels: {app.kubernetes.io/name: dstec-serve}
  template:
    metadata:
      labels: {app.kubernetes.io/name: dstec-serve}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 10
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: serve
          image: doris-dstec:1.2.0
          # For a dataset, add its folder or s3://BUCKET/PREFIX here.
          args: [serve, --http, "0.0.0.0:8080"]
          env:
            - {name: DSTEC_NATS_URL, value: "nats://dstec-nats:4222"}
            - {name: DSTEC_NATS_USER, value: subscriber}
            - name: DSTEC_NATS_PASSWORD
              valueFrom:
                secretKeyRef: {name: dstec-credentials, key: subscriber-password}
          ports:
            - {name: http, containerPort: 8080}
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 30
            timeoutSeconds: 10
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            timeoutSeconds: 5
          resources:
            requests: {cpu: 50m, memory: 256Mi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
---
apiVersion: v1
kind: Service
metadata:
  name: dstec-serve
  labels: {app.kubernetes.io/name: dstec-serve}
spec:
  selector: {app.kubernetes.io/name: dstec-serve}
  ports:
    - {name: http, port: 80, targetPort: http}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: dstec-serve
  labels: {release: kube-prometheus-stack}  # The name of your Helm release of that chart.
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: dstec-serve}
  endpoints:
    - {port: http, path: /metrics, interval: 30s}
