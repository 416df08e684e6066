# For a receiver of Unity Gaming Services webhooks. It verifies the token with the operator's /.well-known/jwks.json.
#   kubectl create secret generic unity --from-literal=WEBHOOK_SECRET=…
#   kubectl label secret unity hookyard.dev/usable=true
apiVersion: hookyard.dev/v1alpha1
kind: WebhookTrigger
metadata:
  name: unity
spec:
  eventTypes: ["com.unity.services.*"]
  secretRefs: [{name: unity}]
  url: https://example.com/unity
  headers:
    X-Signature-256: '{{ hmac_sha256 "WEBHOOK_SECRET" }}'
    X-Unity-Event-ID: '{{ eventId }}'
    Authorization: Bearer {{ jwt }}
  payloadTemplate: '{"event": {{ eventType }}, "data": {{ . }}}'
  retry:
    backoff: {limit: 3, initial: 1s, factor: 2, max: 30s}
    onClientError: Drop
