# TLS for the broker's clients and routes, from the Secret dstec-nats-tls as cert-manager writes it.
# With a broker of your own, only the clients change, and the Secret needs only ca.crt.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
configMapGenerator:
  - name: dstec-env
    behavior: merge
    literals:
      - DSTEC_NATS_TLS_CA=/etc/nats-ca/ca.crt
patches:
  - target: {kind: ConfigMap, name: dstec-nats}
    patch: |-
      apiVersion: v1
      kind: ConfigMap
      metadata: {name: dstec-nats}
      data:
        tls.conf: |
          tls {
            cert_file: /etc/certificate/tls.crt
            key_file: /etc/certificate/tls.key
            ca_file: /etc/certificate/ca.crt
          }
  - target: {kind: StatefulSet, name: dstec-nats}
    patch: |-
      apiVersion: apps/v1
      kind: StatefulSet
      metadata: {name: dstec-nats}
      spec:
        template:
          spec:
            containers:
              - name: nats
                volumeMounts:
                  - {name: certificate, mountPath: /etc/certificate, readOnly: true}
            volumes:
              - name: certificate
                secret: {secretName: dstec-nats-tls}
