imagePullSecrets: [{name: pull}]
driverName: other.example
store: {secret: database, filesSecret: certificates}
objectStorage: {secret: bucket, serviceAccountAnnotations: {cloud.example/role: volumes}, cacheSize: 50GiB}
inline: {allowFrom: ["{namespace}/*", "base/*"], allowKeep: false, allowWorkspace: false, bytes: 0}
storageClass: {name: other, reclaimPolicy: Retain, mountOptions: [uid=1000, noexec], parameters: {bytesPerInode: 16384}}
snapshotClass: {name: other, deletionPolicy: Retain}
controller:
  replicas: 2
  nodeSelector: {pool: system}
  tolerations: [{key: system, operator: Exists}]
node:
  kubeletDir: /data/kubelet
  stateDir: /data/fabricfs
  flags: [--checkpoint=10s, --log-level=debug]
  env: [{name: OTEL_SERVICE_NAME, value: volumes}]
  metricsPort: 9000
  nodeSelector: {pool: sandboxes}
  resources: {limits: {memory: 2Gi}}
sidecars: {repository: mirror.example/csi}
