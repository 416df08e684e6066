# One webhook for each Pod that goes into CrashLoopBackOff, however often it restarts.
apiVersion: hookyard.dev/v1alpha1
kind: WebhookTrigger
metadata:
  name: crash-looping-pod
spec:
  resources:
    - {apiVersion: v1, kind: Pod}
  alert:
    when: >-
      (object.?status.?initContainerStatuses.orValue([]) + object.?status.?containerStatuses.orValue([]))
        .exists(c, c.?state.?waiting.?reason.orValue('') == 'CrashLoopBackOff')
    # Between two waits a container runs for a moment, and the longest wait is five minutes.
    keepFiringFor: 10m
    sendResolved: false
  oncePer: {key: object.metadata.uid, window: 365d}
  url: https://example.com/alerts
  payloadTemplate: |
    {
      "pod": {{ eventSubject }},
      "restarts": {
        {{- $more := false }}
        {{- range resource.status.initContainerStatuses }}{{ if $more }}, {{ end }}{{ .name }}: {{ .restartCount }}{{ $more = true }}{{ end }}
        {{- range resource.status.containerStatuses }}{{ if $more }}, {{ end }}{{ .name }}: {{ .restartCount }}{{ $more = true }}{{ end -}}
      }
    }
