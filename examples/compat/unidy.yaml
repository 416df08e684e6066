# For a receiver of Unidy webhooks.
# To keep the key that the receiver has, put it in a Secret as SIGNING_SECRET and name that in signing.secretRef.
apiVersion: hookyard.dev/v1alpha1
kind: WebhookTrigger
metadata:
  name: unidy
spec:
  eventTypes: ["*"]
  url: https://example.com/unidy
  headers:
    unidy-webhook-signature: '{{ sha256 (printf "%v%v" (secret "SIGNING_SECRET") body) }}'
    unidy-webhook-version: "1"
    unidy-webhook-delivery-id: '{{ deliveryId }}'
    unidy-webhook-delivery-attempt: '{{ attempt }}'
  timeout: 2s
  retry:
    # 25 growing waits that add up to 21 days.
    schedule: [15s, 45s, 1m, 2m, 6m, 10m, 20m, 30m, 50m, 2h, 3h, 4h, 6h, 8h, 11h, 15h, 19h, 24h, 30h, 37h, 46h, 55h, 67h, 80h, 95h]
    onClientError: Retry
