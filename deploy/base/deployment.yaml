apiVersion: apps/v1
kind: Deployment
metadata:
  name: dstec
  labels: {app.kubernetes.io/name: dstec}
spec:
  # Both replicas work at once. There is no leader, and no volume.
  replicas: 2
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  selector:
    matchLabels: {app.kubernetes.io/name: dstec}
  template:
    metadata:
      labels: {app.kubernetes.io/name: dstec}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 10
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: dstec}
      containers:
        - name: dstec
          image: doris-dstec:1.3.0
          args: [run, --http, "0.0.0.0:8080"]
          envFrom:
            - configMapRef: {name: dstec-env}
          env:
            - {name: DSTEC_CONFIG, value: /etc/dstec/config.toml}
            - name: DSTEC_NATS_PASSWORD
              valueFrom:
                secretKeyRef: {name: dstec-credentials, key: daemon-password}
            - name: DSTEC_NOTIFY_WEBHOOK
              valueFrom:
                secretKeyRef: {name: dstec-credentials, key: webhook, optional: true}
          ports:
            - {name: http, containerPort: 8080}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            failureThreshold: 30
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 15
            timeoutSeconds: 5
            failureThreshold: 4
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 5
            timeoutSeconds: 3
          # See docs/performance.md. The limit leaves room for one file of the largest size.
          resources:
            requests: {cpu: 50m, memory: 160Mi}
            limits: {memory: 768Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/dstec, readOnly: true}
            - {name: nats-ca, mountPath: /etc/nats-ca, readOnly: true}
            - {name: cache, mountPath: /data}
      volumes:
        - name: config
          configMap: {name: dstec}
        - name: nats-ca  # Read only with the component tls.
          secret: {secretName: dstec-nats-tls, optional: true, items: [{key: ca.crt, path: ca.crt}]}
        - name: cache  # Used only by score.remote, for up to score.cache_size of maps.
          emptyDir: {sizeLimit: 2Gi}
