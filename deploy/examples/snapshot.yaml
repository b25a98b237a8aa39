# A snapshot of the claim "work", a volume made from that, and a clone.
apiVersion: snapshot.storage.k8s.io/v1
kind: VolumeSnapshot
metadata:
  name: saved
spec:
  volumeSnapshotClassName: fabricfs
  source: {persistentVolumeClaimName: work}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: restored
spec:
  storageClassName: fabricfs
  accessModes: [ReadWriteMany]
  dataSource: {apiGroup: snapshot.storage.k8s.io, kind: VolumeSnapshot, name: saved}
  resources:
    requests: {storage: 1Gi}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: clone
spec:
  storageClassName: fabricfs
  accessModes: [ReadWriteMany]
  dataSource: {kind: PersistentVolumeClaim, name: work}
  resources:
    requests: {storage: 1Gi}
