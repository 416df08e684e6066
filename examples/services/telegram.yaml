# A Telegram bot's sendMessage. A text has up to 4,096 characters, and a group takes 20 messages a minute. More get
# 429 and Retry-After.
#   kubectl create secret generic telegram --from-literal=BOT_TOKEN=123456:…
#   kubectl label secret telegram hookyard.dev/usable=true
apiVersion: hookyard.dev/v1alpha1
kind: WebhookTrigger
metadata:
  name: telegram
spec:
  eventTypes: ["alert.*"]
  secretRefs: [{name: telegram}]
  url: https://api.telegram.org/bot{{ secret "BOT_TOKEN" }}/sendMessage
  # An emoji can count as two characters.
  payloadTemplate: |
    {"chat_id": -1001234567890, "text": "{{ eventType | trunc 90 }}\n{{ .message | trunc 1950 }}"}
  response:
    successWhen: status == 200 && json.ok
  signing: {disabled: true}
  delivery: {ratePerSecond: 0.3, circuitBreaker: {}}
