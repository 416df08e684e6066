# Alertmanager's notifications as one Slack message each, kept and retried while Slack is away. In its configuration:
#   receivers:
#     - name: hookyard
#       webhook_configs:
#         - url: http://hookyard.hookyard.svc:8080/v1/namespaces/NAMESPACE/events?type=alertmanager&subject=alerts
#           http_config: {authorization: {credentials_file: /var/run/secrets/hookyard/token}}
# The file is a projected token of a ServiceAccount that may post events. The subject keeps the messages in order.
apiVersion: hookyard.dev/v1alpha1
kind: WebhookTrigger
metadata:
  name: alertmanager-to-chat
spec:
  eventTypes: [alertmanager]
  secretRefs: [{name: slack}]
  url: '{{ secret "SLACK_URL" }}'
  payloadTemplate: |
    {{- define "plain" }}{{ . | replace "&" "&amp;" | replace "<" "&lt;" | replace ">" "&gt;" }}{{ end -}}
    {"text": "*[{{ .status | toUpper }}] {{ template "plain" (.commonLabels.alertname | default "Several alerts") }}*
    {{- range slice .alerts 0 10 }}\n• {{ template "plain" (coalesce .annotations.summary .labels.instance .labels.alertname) }}
    {{- if ne .status $.status }} ({{ .status }}){{ end }}
    {{- end }}
    {{- if gt (len .alerts) 10 }}\n…and {{ sub (len .alerts) 10 }} more{{ end }}"}
