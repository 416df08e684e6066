# Posted events, signed. One quick retry, so that a failure soon shows as a FailedDelivery.
apiVersion: hookyard.dev/v1alpha1
kind: WebhookTrigger
metadata:
  name: orders
spec:
  eventTypes: ["order.*"]
  filter: data.total > 0
  url: https://example.com/orders/{{.id}}
  retry:
    schedule: [1s]
