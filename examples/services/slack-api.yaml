# Slack's chat.postMessage, with a bot token that has the scope chat:write. Slack refuses inside a 200, takes about
# one message a second for a channel, and answers more with 429 and Retry-After.
#   kubectl create secret generic slack-api --from-literal=SLACK_TOKEN=xoxb-…
#   kubectl label secret slack-api hookyard.dev/usable=true
apiVersion: hookyard.dev/v1alpha1
kind: WebhookTrigger
metadata:
  name: slack-api
spec:
  eventTypes: ["alert.*"]
  secretRefs: [{name: slack-api}]
  url: https://slack.com/api/chat.postMessage
  headers:
    Authorization: Bearer {{ secret "SLACK_TOKEN" }}
    Content-Type: application/json; charset=utf-8
  payloadTemplate: |
    {
      "channel": "C0123456789",
      "text": "*{{ eventType }}*\n{{ .message | trunc 3000 | replace "&" "&amp;" | replace "<" "&lt;" | replace ">" "&gt;" }}"
    }
  response:
    successWhen: status == 200 && json.ok
    retryWhen: >-
      status >= 500 ||
      json.error in ['ratelimited', 'rate_limited', 'internal_error', 'fatal_error', 'service_unavailable', 'request_timeout']
  signing: {disabled: true}
  delivery: {ratePerSecond: 1, circuitBreaker: {}}
