apiVersion: apps/v1
kind: Deployment
metadata:
  name: dstec-derive
  labels: {app.kubernetes.io/name: dstec-derive}
spec:
  replicas: 1
  strategy: {type: Recreate}
  selector:
    matchLabels: {app.kubernetes.io/name: dstec-derive}
  template:
    metadata:
      labels: {app.kubernetes.io/name: dstec-derive}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 10
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: derive
          image: doris-dstec:1.3.0
          args:
            - derive
            - --follow
            - --remote=ign
            # The address of the orbits' elements. Each satellite's are asked for every two hours.
            - --orbit=https://celestrak.org/NORAD/elements/gp.php?CATNR={catalogue}&FORMAT=CSV
            - --skip-beacon=TSTC  # A test beacon, which has no published position.
            - --output=/drop
            - --http=0.0.0.0:8080
          envFrom:
            - configMapRef: {name: dstec-env}
          env:
            - {name: DSTEC_CONFIG, value: /etc/dstec/config.toml}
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
            requests: {cpu: 50m, memory: 192Mi}
            limits: {memory: 768Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/dstec, readOnly: true}
            - {name: nats-ca, mountPath: /etc/nats-ca, readOnly: true}
            - {name: drop, mountPath: /drop}
      volumes:
        - name: config
          configMap: {name: dstec}
        - name: nats-ca  # Read only with the component tls.
          secret: {secretName: dstec-nats-tls, optional: true, items: [{key: ca.crt, path: ca.crt}]}
        - name: drop
          persistentVolumeClaim: {claimName: dstec-drop}
