# Every change to the data of a ConfigMap in this namespace.
apiVersion: hookyard.dev/v1alpha1
kind: WebhookTrigger
metadata:
  name: config-changes
spec:
  resources:
    - {apiVersion: v1, kind: ConfigMap, operations: [Update]}
  filter: object.?data != oldObject.?data
  url: https://example.com/config/{{.object.metadata.name}}
  payloadTemplate: '{"was": {{.oldObject.data}}, "is": {{.object.data}}}'
