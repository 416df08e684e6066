# For a receiver of Satori webhooks.
# To keep the key that the receiver has, put it in a Secret as SIGNING_SECRET and name that in signing.secretRef.
apiVersion: hookyard.dev/v1alpha1
kind: WebhookTrigger
metadata:
  name: satori
spec:
  eventTypes:
    ["LIVE_EVENT_*", "SCHEDULED_MESSAGE_SENT", "FEATURE_FLAG_*", "experiment.*", "liveEvent.*", "featureFlag.*"]
  url: https://example.com/satori
  headers:
    x-satori-signature: t={{ timestamp }},sig={{ hmac_sha256 "SIGNING_SECRET" (printf "%v.%v" timestamp body) }}
  payloadTemplate: '{"id": {{ eventId }}, "data": {{ . }}, "event": {{ eventType }}}'
