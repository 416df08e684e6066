# A cert-manager Certificate that expires within a week, with a reminder each day until it is renewed.
apiVersion: hookyard.dev/v1alpha1
kind: WebhookTrigger
metadata:
  name: certificate-expiry
spec:
  resources:
    - {apiVersion: cert-manager.io/v1, kind: Certificate, includeExisting: true}
  alert:
    # One that has not been issued yet has no notAfter.
    when: object.?status.?notAfter.hasValue() && timestamp(object.status.notAfter) < now + duration('168h')
    repeatEvery: 24h
  url: https://example.com/alerts
  payloadTemplate: |
    {"text": "Certificate {{ eventSubject }} {{ if eq .operation "Firing" }}expires at {{ resource.status.notAfter }}{{ else }}is renewed, or gone{{ end }}"}
---
# Lets the operator read Certificates, unless cert-manager has added them to the role `view`.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: certificate-reader
  labels: {hookyard.dev/aggregate-to-watcher: "true"}
rules:
  - {apiGroups: [cert-manager.io], resources: [certificates], verbs: [list, watch]}
