apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: dstec-dataset
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: {storage: 50Gi}
