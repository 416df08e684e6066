{{- if not (or .Values.store.postgres.existingSecret .Values.store.sqlite.existingClaim) }}
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  {{- include "hookyard.metadata" . | nindent 2 }}
  annotations: {{- include "hookyard.keep" . | nindent 4 }}
spec:
  accessModes: [{{ .Values.store.sqlite.accessMode }}]
  {{- with .Values.store.sqlite.storageClassName }}
  storageClassName: {{ quote . }}
  {{- end }}
  resources:
    requests:
      storage: {{ .Values.store.sqlite.size }}
{{- end }}
