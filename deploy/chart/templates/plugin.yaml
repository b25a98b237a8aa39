{{- /* The kubelet's side of the driver. It reads what pods' authors write, so it has no privilege and no credentials. */ -}}
{{- $self := list . "plugin" -}}
{{- $socketDir := printf "%s/plugins/%s" .Values.node.kubeletDir .Values.driverName -}}
apiVersion: apps/v1
kind: DaemonSet
metadata: {{- include "fabricfs.metadata" $self | nindent 2 }}
spec:
  selector:
    matchLabels: {{- include "fabricfs.selector" $self | nindent 6 }}
  template:
    metadata:
      labels: {{- include "fabricfs.selector" $self | nindent 8 }}
    spec:
      {{- include "fabricfs.onEachNode" . | nindent 6 }}
      # The host's directories are root's.
      securityContext: {runAsUser: 0}
      containers:
        - name: plugin
          image: {{ include "fabricfs.image" . }}
          args:
            - csi
            - --services=node
            - --external-service
            - --service-dir=/service
            - --endpoint=unix:///csi/csi.sock
            - --driver-name={{ .Values.driverName }}
            - --node-id=$(NODE_NAME)
            - --allow-keep={{ .Values.inline.allowKeep }}
            - --allow-workspace={{ .Values.inline.allowWorkspace }}
            - --inline-bytes={{ .Values.inline.bytes }}
            {{- range .Values.inline.allowFrom }}
            - {{ printf "--allow-from=%s" . | quote }}
            {{- end }}
          env:
            - {name: NODE_NAME, valueFrom: {fieldRef: {fieldPath: spec.nodeName}}}
          resources: {{ toJson .Values.sidecars.resources }}
          {{- include "fabricfs.unprivileged" . | nindent 10 }}
          {{- include "fabricfs.liveness" . | nindent 10 }}
          volumeMounts:
            - {name: socket, mountPath: /csi}
            - {name: service, mountPath: /service}
        - {{ include "fabricfs.sidecar" (list . "csi-node-driver-registrar") | nindent 10 | trim }}
          args:
            - --csi-address=/csi/csi.sock
            - --kubelet-registration-path={{ $socketDir }}/csi.sock
          volumeMounts:
            - {name: socket, mountPath: /csi}
            - {name: registration, mountPath: /registration}
        - {{ include "fabricfs.sidecar" (list . "livenessprobe") | nindent 10 | trim }}
          args: [--csi-address=/csi/csi.sock, "--http-endpoint=:9808"]
          volumeMounts: [{name: socket, mountPath: /csi}]
      volumes:
        - name: socket
          hostPath: {path: {{ quote $socketDir }}, type: DirectoryOrCreate}
        - name: registration
          hostPath: {path: "{{ .Values.node.kubeletDir }}/plugins_registry", type: Directory}
        - name: service
          hostPath: {path: {{ include "fabricfs.serviceDir" . | quote }}, type: DirectoryOrCreate}
