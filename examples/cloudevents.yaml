# Passes every posted event on to a CloudEvents receiver, such as a Knative broker, just as it came.
apiVersion: hookyard.dev/v1alpha1
kind: WebhookTrigger
metadata:
  name: cloudevents
spec:
  eventTypes: ["*"]
  url: https://example.com/events
  cloudEvents: Structured
