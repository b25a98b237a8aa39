# A sandbox: a fork of the snapshot base/repo, at the speed of the node's disk, and kept for review.
# The chart needs inline.allowFrom: ["base/*"].
apiVersion: v1
kind: Pod
metadata:
  name: sandbox
spec:
  restartPolicy: Never
  securityContext: {runAsUser: 1000, runAsGroup: 1000, fsGroup: 1000}
  containers:
    - name: main
      image: busybox:1.36
      command: [sh, -ec, "echo done > /fabric/files/result"]
      volumeMounts:
        - {name: fork, mountPath: /fabric}
  volumes:
    - name: fork
      csi:
        driver: fabricfs
        volumeAttributes: {from: base/repo, workspace: "true", keep: "true"}
