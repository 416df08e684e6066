# One webhook when a Job fails for good. Create covers a Job that came and failed while the operator was down.
apiVersion: hookyard.dev/v1alpha1
kind: WebhookTrigger
metadata:
  name: failed-job
spec:
  resources:
    - {apiVersion: batch/v1, kind: Job, operations: [Create, Update]}
  filter: >-
    object.?status.?conditions.orValue([]).exists(c, c.type == 'Failed' && c.status == 'True') &&
    (operation == 'Create' ||
     !oldObject.?status.?conditions.orValue([]).exists(c, c.type == 'Failed' && c.status == 'True'))
  url: https://example.com/alerts
  payloadTemplate: |
    {"job": {{ eventSubject }}, "why": "{{ range resource.status.conditions }}{{ if eq .type "Failed" }}{{ .message }}{{ end }}{{ end }}"}
