# A new volume, and a pod that uses it without being root.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: work
spec:
  storageClassName: fabricfs
  accessModes: [ReadWriteMany]
  resources:
    requests: {storage: 1Gi}
---
apiVersion: v1
kind: Pod
metadata:
  name: writer
spec:
  securityContext: {runAsUser: 1000, runAsGroup: 1000, fsGroup: 1000}
  containers:
    - name: main
      image: busybox:1.36
      command: [sh, -ec, "while true; do date >> /fabric/files/log; sleep 1; done"]
      volumeMounts:
        - {name: work, mountPath: /fabric}
  volumes:
    - name: work
      persistentVolumeClaim: {claimName: work}
