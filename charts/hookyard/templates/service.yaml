apiVersion: v1
kind: Service
metadata:
  {{- include "hookyard.metadata" . | nindent 2 }}
  {{- with .Values.service.annotations }}
  annotations: {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  type: {{ .Values.service.type }}
  selector: {{- include "hookyard.selectorLabels" . | nindent 4 }}
  ports:
    - {name: api, port: {{ int .Values.service.port }}, targetPort: api, appProtocol: {{ ternary "http" "https" (empty .Values.tls.existingSecret) }}}
