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
          image: doris-dstec:1.3.0
          # For a dataset, add its folder or s3://BUCKET/PREFIX here.
          args: [serve, --http, "0.0.0.0:8080"]
          envFrom:
            - configMapRef: {name: dstec-env}
          env:
            - {name: DSTEC_CONFIG, value: /etc/dstec/config.toml}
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
          volumeMounts:
            - {name: config, mountPath: /etc/dstec, readOnly: true}
            - {name: nats-ca, mountPath: /etc/nats-ca, readOnly: true}
      volumes:
        - name: config
          configMap: {name: dstec}
        - name: nats-ca  # Read only with the component tls.
          secret: {secretName: dstec-nats-tls, optional: true, items: [{key: ca.crt, path: ca.crt}]}
