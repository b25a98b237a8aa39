{{- $self := list . "controller" -}}
apiVersion: apps/v1
kind: Deployment
metadata: {{- include "fabricfs.metadata" $self | nindent 2 }}
spec:
  replicas: {{ .Values.controller.replicas }}
  selector:
    matchLabels: {{- include "fabricfs.selector" $self | nindent 6 }}
  template:
    metadata:
      labels: {{- include "fabricfs.selector" $self | nindent 8 }}
    spec:
      serviceAccountName: {{ .Release.Name }}-controller
      # A Service named fabricfs-… would otherwise set variables that stand for flags.
      enableServiceLinks: false
      priorityClassName: system-cluster-critical
      imagePullSecrets: {{ toJson .Values.imagePullSecrets }}
      nodeSelector: {{ merge (dict "kubernetes.io/os" "linux") .Values.controller.nodeSelector | toJson }}
      tolerations: {{ toJson .Values.controller.tolerations }}
      securityContext: {runAsNonRoot: true, runAsUser: 65532, runAsGroup: 65532, fsGroup: 65532}
      containers:
        - name: plugin
          image: {{ include "fabricfs.image" . }}
          args:
            - csi
            - --services=controller
            - --endpoint=unix:///csi/csi.sock
            - --driver-name={{ .Values.driverName }}
          envFrom:
            - secretRef: {name: {{ .Values.store.secret | quote }}}
          resources: {{ toJson .Values.controller.resources }}
          {{- include "fabricfs.unprivileged" . | nindent 10 }}
          {{- include "fabricfs.liveness" . | nindent 10 }}
          volumeMounts:
            - {name: socket, mountPath: /csi}
            {{- if .Values.store.filesSecret }}
            - {name: store-files, mountPath: /etc/fabricfs, readOnly: true}
            {{- end }}
        - {{ include "fabricfs.sidecar" (list . "csi-provisioner") | nindent 10 | trim }}
          # A clone of a volume with many files takes longer than the usual ten seconds.
          args: [--csi-address=/csi/csi.sock, --leader-election, --timeout=10m]
          volumeMounts: [{name: socket, mountPath: /csi}]
        - {{ include "fabricfs.sidecar" (list . "csi-resizer") | nindent 10 | trim }}
          # Volumes grow while they are in use, so it need not see the pods.
          args: [--csi-address=/csi/csi.sock, --leader-election, --handle-volume-inuse-error=false]
          volumeMounts: [{name: socket, mountPath: /csi}]
        {{- if include "fabricfs.hasSnapshots" . }}
        - {{ include "fabricfs.sidecar" (list . "csi-snapshotter") | nindent 10 | trim }}
          args: [--csi-address=/csi/csi.sock, --leader-election, --timeout=10m]
          volumeMounts: [{name: socket, mountPath: /csi}]
        {{- end }}
        - {{ include "fabricfs.sidecar" (list . "livenessprobe") | nindent 10 | trim }}
          args: [--csi-address=/csi/csi.sock, "--http-endpoint=:9808"]
          volumeMounts: [{name: socket, mountPath: /csi}]
      volumes:
        - {name: socket, emptyDir: {}}
        {{- with .Values.store.filesSecret }}
        - {name: store-files, secret: {secretName: {{ quote . }}, defaultMode: 256}}
        {{- end }}
