apiVersion: storage.k8s.io/v1
kind: CSIDriver
metadata:
  name: {{ .Values.driverName | quote }}
spec:
  attachRequired: false
  # The kubelet then marks inline volumes as such, and names the pod's namespace, over whatever its author wrote.
  podInfoOnMount: true
  fsGroupPolicy: File
  volumeLifecycleModes:
    - Persistent
    {{- if .Values.inline.enabled }}
    - Ephemeral
    {{- end }}
{{- with .Values.storageClass }}
{{- if .name }}
---
apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata:
  name: {{ .name | quote }}
provisioner: {{ $.Values.driverName | quote }}
allowVolumeExpansion: true
reclaimPolicy: {{ .reclaimPolicy }}
mountOptions: {{ toJson .mountOptions }}
parameters:
  {{- range $key, $value := .parameters }}
  {{ $key }}: {{ $value | quote }}
  {{- end }}
{{- end }}
{{- end }}
{{- if and .Values.snapshotClass.name (include "fabricfs.hasSnapshots" .) }}
---
apiVersion: snapshot.storage.k8s.io/v1
kind: VolumeSnapshotClass
metadata:
  name: {{ .Values.snapshotClass.name | quote }}
driver: {{ .Values.driverName | quote }}
deletionPolicy: {{ .Values.snapshotClass.deletionPolicy }}
{{- end }}
