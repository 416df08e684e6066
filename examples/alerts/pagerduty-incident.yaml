# Opens a PagerDuty incident when a Deployment has had no ready Pod for five minutes, and closes it afterwards.
# See ../services/pagerduty.yaml for the Secret and the service's limits.
apiVersion: hookyard.dev/v1alpha1
kind: WebhookTrigger
metadata:
  name: pagerduty-incident
spec:
  resources:
    - {apiVersion: apps/v1, kind: Deployment, includeExisting: true}
  alert:
    when: object.spec.replicas > 0 && object.?status.?readyReplicas.orValue(0) == 0
    for: 5m
    keepFiringFor: 2m
  secretRefs: [{name: pagerduty}]
  url: https://events.pagerduty.com/v2/enqueue
  payloadTemplate: |
    {
      "routing_key": "{{ secret "ROUTING_KEY" | trim }}",
      "event_action": "{{ if eq .operation "Firing" }}trigger{{ else }}resolve{{ end }}",
      "dedup_key": {{ resource.metadata.uid }},
      "payload": {
        "summary": "{{ eventSubject }} has no ready Pod",
        "source": {{ clusterName | default "kubernetes" }},
        "severity": "critical",
        "timestamp": {{ .since }}
      }
    }
  signing: {disabled: true}
  delivery: {ratePerSecond: 2, circuitBreaker: {}}
