# Passes JSON events on to a CloudEvents receiver, such as a Knative broker, in structured mode.
apiVersion: hookyard.dev/v1alpha1
kind: WebhookTrigger
metadata:
  name: cloudevents
spec:
  eventTypes: ["*"]
  url: https://example.com/events
  headers:
    Content-Type: application/cloudevents+json
  payloadTemplate: |
    {
      "specversion": "1.0",
      "id": {{ eventId }},
      "type": {{ eventType }},
      "source": {{ eventSource }},
      {{- with eventSubject }}
      "subject": {{ . }},
      {{- end }}
      "time": {{ createdAt }},
      "datacontenttype": "application/json",
      "data": {{ . }}
    }
