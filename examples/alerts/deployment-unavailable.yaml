# A Deployment that has lacked ready Pods for ten minutes, and its recovery.
apiVersion: hookyard.dev/v1alpha1
kind: WebhookTrigger
metadata:
  name: deployment-unavailable
spec:
  resources:
    - {apiVersion: apps/v1, kind: Deployment, includeExisting: true}
  alert:
    # With no ready Pod at all, Kubernetes leaves the field out.
    when: object.?status.?readyReplicas.orValue(0) < object.spec.replicas
    for: 10m
    keepFiringFor: 2m
  url: https://example.com/alerts
  payloadTemplate: |
    {"text": "{{ .operation }}: {{ eventSubject }} has {{ resource.status.readyReplicas | default 0 }} of {{ resource.spec.replicas }} Pods ready"}
