{{/* These take a list: the root context, and the name of a component or a sidecar. */}}

{{- define "fabricfs.selector" -}}
app.kubernetes.io/name: fabricfs
app.kubernetes.io/instance: {{ (first .).Release.Name | quote }}
app.kubernetes.io/component: {{ last . }}
{{- end }}

{{- define "fabricfs.metadata" -}}
name: {{ (first .).Release.Name }}-{{ last . }}
namespace: {{ (first .).Release.Namespace | quote }}
labels: {{- include "fabricfs.selector" . | nindent 2 }}
{{- end }}

{{- define "fabricfs.sidecar" -}}
{{- $sidecars := (first .).Values.sidecars -}}
name: {{ last . }}
image: {{ $sidecars.repository }}/{{ last . }}:{{ get $sidecars.tags (last .) }}
resources: {{ toJson $sidecars.resources }}
{{ include "fabricfs.unprivileged" . }}
{{- end }}

{{/* These take the root context. */}}

{{- define "fabricfs.image" -}}
{{ required "set image to one built from deploy/Containerfile" .Values.image | quote }}
{{- end }}

{{- define "fabricfs.unprivileged" -}}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
  seccompProfile: {type: RuntimeDefault}
{{- end }}

{{- define "fabricfs.liveness" -}}
livenessProbe:
  httpGet: {path: /healthz, port: 9808}
  periodSeconds: 10
  timeoutSeconds: 3
  failureThreshold: 6
{{- end }}

{{- define "fabricfs.hasSnapshots" -}}
{{ if .Capabilities.APIVersions.Has "snapshot.storage.k8s.io/v1" }}yes{{ end }}
{{- end }}

{{- define "fabricfs.onEachNode" -}}
automountServiceAccountToken: false
enableServiceLinks: false
priorityClassName: system-node-critical
imagePullSecrets: {{ toJson .Values.imagePullSecrets }}
nodeSelector: {{ merge (dict "kubernetes.io/os" "linux") .Values.node.nodeSelector | toJson }}
tolerations: {{ toJson .Values.node.tolerations }}
{{- end }}

{{- define "fabricfs.serviceDir" -}}
{{ .Values.node.stateDir }}/{{ .Values.driverName }}
{{- end }}
