# As production, but fed from the shared volume dstec-drop, which you provide, and not from CAS.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../production
patches:
  - patch: |-
      apiVersion: apps/v1
      kind: Deployment
      metadata: {name: dstec, namespace: dstec}
      spec:
        template:
          spec:
            containers:
              - name: dstec
                env:
                  - {name: DSTEC_REMOTE_URL, value: ""}
                  - {name: DSTEC_DROP_PATH, value: /drop}
                  - {name: DSTEC_DROP_POLLING, value: "true"}
                volumeMounts:
                  - {name: drop, mountPath: /drop, readOnly: true}
            volumes:
              - name: drop
                persistentVolumeClaim: {claimName: dstec-drop, readOnly: true}
