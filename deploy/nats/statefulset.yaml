apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: dstec-nats
  labels: {app.kubernetes.io/name: dstec-nats}
spec:
  replicas: 3
  serviceName: dstec-nats-routes
  podManagementPolicy: Parallel  # No server is ready until a second one is there.
  selector:
    matchLabels: {app.kubernetes.io/name: dstec-nats}
  template:
    metadata:
      labels: {app.kubernetes.io/name: dstec-nats}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 60
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      # Two servers on one node would take the quorum down with it.
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels: {app.kubernetes.io/name: dstec-nats}
      # One zone each, where there are zones. DoNotSchedule would refuse nodes that have none.
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: topology.kubernetes.io/zone
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: dstec-nats}
      containers:
        - name: nats
          image: nats:2.15.1-alpine
          command: [sh, /etc/nats/start.sh]
          args: [--config, /etc/nats/cluster.conf]
          env:
            - name: POD_NAME
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
            - name: DAEMON_PASSWORD
              valueFrom:
                secretKeyRef: {name: dstec-credentials, key: daemon-password}
            - name: SUBSCRIBER_PASSWORD
              valueFrom:
                secretKeyRef: {name: dstec-credentials, key: subscriber-password}
            - name: ROUTE_PASSWORD
              valueFrom:
                secretKeyRef: {name: dstec-credentials, key: route-password}
            - name: OLD_ROUTE_PASSWORD  # Only while the route password is being changed.
              valueFrom:
                secretKeyRef: {name: dstec-credentials, key: old-route-password, optional: true}
            - name: ROUTE_HOSTS
              value: >-
                dstec-nats-0.dstec-nats-routes:6222
                dstec-nats-1.dstec-nats-routes:6222
                dstec-nats-2.dstec-nats-routes:6222
            - {name: GOMEMLIMIT, value: 700MiB}
          ports:
            - {name: client, containerPort: 4222}
            - {name: routes, containerPort: 6222}
            - {name: monitor, containerPort: 8222}
          startupProbe:
            httpGet: {path: /healthz, port: monitor}
            periodSeconds: 5
            timeoutSeconds: 5
            failureThreshold: 180
          livenessProbe:
            httpGet: {path: "/healthz?js-enabled-only=true", port: monitor}
            periodSeconds: 30
            timeoutSeconds: 5
          readinessProbe:
            # It fails on a server that is cut off from the others. An election is over sooner.
            httpGet: {path: "/healthz?js-meta-only=true", port: monitor}
            periodSeconds: 5
            failureThreshold: 3
            timeoutSeconds: 5
          resources:
            requests: {cpu: 200m, memory: 1Gi}
            limits: {memory: 1536Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/nats, readOnly: true}
            - {name: data, mountPath: /data}
      volumes:
        - name: config
          configMap: {name: dstec-nats}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 40Gi}
