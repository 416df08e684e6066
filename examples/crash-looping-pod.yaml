# One webhook each time a Pod goes into CrashLoopBackOff.
apiVersion: hookyard.dev/v1alpha1
kind: WebhookTrigger
metadata:
  name: crash-looping-pod
spec:
  resources:
    - {apiVersion: v1, kind: Pod, operations: [Update]}
  filter: >-
    object.?status.?containerStatuses.orValue([]).exists(c, c.?state.?waiting.?reason.orValue('') == 'CrashLoopBackOff') &&
    !oldObject.?status.?containerStatuses.orValue([]).exists(c, c.?state.?waiting.?reason.orValue('') == 'CrashLoopBackOff')
  url: https://example.com/alerts
  payloadTemplate: |
    {
      "pod": {{ eventSubject }},
      "restarts": { {{- range $i, $c := resource.status.containerStatuses }}{{ if $i }}, {{ end }}{{ $c.name }}: {{ $c.restartCount }}{{ end -}} }
    }
