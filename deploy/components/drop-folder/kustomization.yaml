# Feeds the daemons from the volume claim dstec-drop, and not from CAS. You provide that claim,
# unless you use the component derive.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
patches:
  - target: {kind: Deployment, name: dstec}
    patch: |-
      apiVersion: apps/v1
      kind: Deployment
      metadata: {name: dstec}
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
