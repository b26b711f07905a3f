apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: dstec-drop
spec:
  accessModes: [ReadWriteMany]  # The daemons read it. It must have file locks.
  resources:
    requests: {storage: 10Gi}
