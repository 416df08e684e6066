# For a receiver of Apify webhooks. Data that has its own userId or eventData keeps them.
apiVersion: hookyard.dev/v1alpha1
kind: WebhookTrigger
metadata:
  name: apify
spec:
  eventTypes: ["ACTOR.*"]
  url: https://example.com/apify
  headers:
    X-Apify-Webhook: "1"
    X-Apify-Webhook-Dispatch-Id: '{{ deliveryId }}'
    X-Apify-Request-Origin: WEBHOOK
  payloadTemplate: |
    {
      "userId": {{.userId | default userId}},
      "createdAt": {{createdAt}},
      "eventType": {{eventType}},
      "eventData": {{if ne .eventData nil}}{{.eventData}}{{else}}{{eventData}}{{end}},
      "resource": {{resource}}
    }
  timeout: 30s
  retry:
    backoff: {limit: 11, initial: 1m, factor: 2}
    onClientError: Retry
