# PagerDuty's Events API v2. alert.resolved ends the incident that an event with the same subject began. It answers
# 202, takes 120 events a minute for an integration key, and answers more with 429. A summary has up to 1,024
# characters, and a dedup_key 255.
#   kubectl create secret generic pagerduty --from-literal=ROUTING_KEY=…
#   kubectl label secret pagerduty hookyard.dev/usable=true
apiVersion: hookyard.dev/v1alpha1
kind: WebhookTrigger
metadata:
  name: pagerduty
spec:
  eventTypes: ["alert.*"]
  secretRefs: [{name: pagerduty}]
  url: https://events.pagerduty.com/v2/enqueue
  payloadTemplate: |
    {
      "routing_key": "{{ secret "ROUTING_KEY" | trim }}",
      "event_action": "{{ if eq eventType "alert.resolved" }}resolve{{ else }}trigger{{ end }}",
      "dedup_key": "{{ eventSubject | default deliveryId | sha256 }}",
      "payload": {
        "summary": "{{ .message | default eventType | trunc 1024 }}",
        "source": "{{ eventSubject | default userId | trunc 255 }}",
        "severity": "error"
      }
    }
  signing: {disabled: true}
  delivery: {ratePerSecond: 2, circuitBreaker: {}}
