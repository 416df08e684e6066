# Every change to the data of a ConfigMap in this namespace, its making and its deletion included.
apiVersion: hookyard.dev/v1alpha1
kind: WebhookTrigger
metadata:
  name: config-changes
spec:
  resources:
    - {apiVersion: v1, kind: ConfigMap}
  filter: operation != 'Update' || object.?data != oldObject.?data || object.?binaryData != oldObject.?binaryData
  url: https://example.com/config/{{.object.metadata.name}}
  payloadTemplate: |
    {{- $was := .oldObject }}{{ $is := .object }}
    {{- if eq .operation "Delete" }}{{ $was = .object }}{{ $is = .oldObject }}{{ end -}}
    {"operation": {{ .operation }}, "was": {{ $was.data }}, "is": {{ $is.data }}, "changes": {{ changes }}}
