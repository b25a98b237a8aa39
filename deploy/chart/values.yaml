# Required: an image built from deploy/Containerfile, with its tag or digest.
image: ""
imagePullSecrets: []

# A cluster needs one release, with a name of its own, for each store.
driverName: fabricfs

store:
  # Each key of this Secret is a variable of the driver. FABRICFS_STORE is the
  # postgres:// URL; PGPASSWORD, PGSSLMODE and the like work too.
  secret: fabricfs-store
  # If set, this Secret's keys are files in /etc/fabricfs, such as certificates.
  filesSecret: ""

# For a store whose content has been moved to a bucket, with `fabricfs chunks move`.
# Only the node service reaches that.
objectStorage:
  # If set, each key of this Secret is a variable, such as AWS_ENDPOINT_URL,
  # AWS_REGION, AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY.
  secret: ""
  # Those of the node service's account, which can give it a role in place of keys.
  serviceAccountAnnotations: {}
  # The cache in node.stateDir, which a host's volumes share.
  cacheSize: 10GiB

# What a pod's author may ask of an inline volume.
inline:
  enabled: true
  # Digests, and patterns of tags such as "base/*" or "{namespace}/*".
  allowFrom: []
  allowKeep: true
  allowWorkspace: true
  # The quota of each; "0" for none.
  bytes: 10GiB

storageClass:
  # None is made if this is empty.
  name: fabricfs
  reclaimPolicy: Delete
  mountOptions: []
  parameters: {}

# Made, with the snapshotter, only in a cluster that has the snapshot API.
snapshotClass:
  name: fabricfs
  deletionPolicy: Delete

controller:
  replicas: 1
  nodeSelector: {}
  tolerations: []
  resources:
    requests: {cpu: 10m, memory: 64Mi}

node:
  kubeletDir: /var/lib/kubelet
  # On each host, for the node service's records, the workspaces and the cache.
  stateDir: /var/lib/fabricfs
  # More flags of `fabricfs csi node-service`, and more variables, such as OTEL_*.
  flags: []
  env: []
  metricsPort: 9464
  nodeSelector: {}
  tolerations:
    - operator: Exists
  # Those of the node service, which has all of a host's volumes.
  resources:
    requests: {cpu: 100m, memory: 256Mi}

sidecars:
  repository: registry.k8s.io/sig-storage
  tags:
    csi-provisioner: v6.4.1
    csi-resizer: v2.3.1
    csi-snapshotter: v8.7.1
    csi-node-driver-registrar: v2.17.0
    livenessprobe: v2.19.0
  resources:
    requests: {cpu: 5m, memory: 32Mi}
