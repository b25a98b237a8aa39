# A space that exists already, for reading. Its capacity here sets no quota.
apiVersion: v1
kind: PersistentVolume
metadata:
  name: home
spec:
  capacity: {storage: 1Gi}
  accessModes: [ReadOnlyMany]
  mountOptions: [ro]
  persistentVolumeReclaimPolicy: Retain
  claimRef: {namespace: default, name: home}
  csi: {driver: fabricfs, volumeHandle: home}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: home
  namespace: default
spec:
  storageClassName: ""
  volumeName: home
  accessModes: [ReadOnlyMany]
  resources:
    requests: {storage: 1Gi}
