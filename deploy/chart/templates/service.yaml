{{- /* The node service, which makes and serves the mounts. Its own supervisor replaces a server that hangs, so it has no liveness probe. */ -}}
{{- $self := list . "node-service" -}}
{{- $serviceDir := include "fabricfs.serviceDir" . -}}
# It has no rights in the cluster. A cloud knows the node service by it.
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "fabricfs.metadata" $self | nindent 2 }}
  annotations: {{ toJson .Values.objectStorage.serviceAccountAnnotations }}
---
apiVersion: apps/v1
kind: DaemonSet
metadata: {{- include "fabricfs.metadata" $self | nindent 2 }}
spec:
  selector:
    matchLabels: {{- include "fabricfs.selector" $self | nindent 6 }}
  # The new pod takes the mounts over while the old one runs. If it cannot, the old one goes on.
  updateStrategy:
    type: RollingUpdate
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
  template:
    metadata:
      labels: {{- include "fabricfs.selector" $self | nindent 8 }}
    spec:
      {{- include "fabricfs.onEachNode" . | nindent 6 }}
      serviceAccountName: {{ .Release.Name }}-node-service
      # The kernel names a mount's callers only if they are in its PID namespace.
      hostPID: true
      terminationGracePeriodSeconds: 60
      containers:
        - name: node-service
          image: {{ include "fabricfs.image" . }}
          args:
            - csi
            - node-service
            - --service-dir={{ $serviceDir }}
            - --metrics=:{{ .Values.node.metricsPort }}
            - --cache-size={{ .Values.objectStorage.cacheSize }}
            {{- range .Values.node.flags }}
            - {{ quote . }}
            {{- end }}
          env: {{ toJson .Values.node.env }}
          envFrom:
            - secretRef: {name: {{ .Values.store.secret | quote }}}
            {{- with .Values.objectStorage.secret }}
            - secretRef: {name: {{ quote . }}}
            {{- end }}
          ports:
            - {name: metrics, containerPort: {{ .Values.node.metricsPort }}}
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 5
          resources: {{ toJson .Values.node.resources }}
          # Kubernetes lets only a privileged container's mounts reach the host.
          securityContext: {privileged: true, runAsUser: 0, readOnlyRootFilesystem: true}
          volumeMounts:
            - {name: pods, mountPath: "{{ .Values.node.kubeletDir }}/pods", mountPropagation: Bidirectional}
            - {name: service, mountPath: {{ quote $serviceDir }}}
            {{- if .Values.store.filesSecret }}
            - {name: store-files, mountPath: /etc/fabricfs, readOnly: true}
            {{- end }}
      volumes:
        - name: pods
          hostPath: {path: "{{ .Values.node.kubeletDir }}/pods", type: Directory}
        - name: service
          hostPath: {path: {{ quote $serviceDir }}, type: DirectoryOrCreate}
        {{- with .Values.store.filesSecret }}
        - {name: store-files, secret: {secretName: {{ quote . }}, defaultMode: 256}}
        {{- end }}
