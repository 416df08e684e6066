# A Slack incoming webhook. Its URL is a credential, so it lives in a Secret:
#   kubectl create secret generic slack --from-literal=SLACK_URL=https://hooks.slack.com/services/…
#   kubectl label secret slack hookyard.dev/usable=true
apiVersion: hookyard.dev/v1alpha1
kind: WebhookTrigger
metadata:
  name: slack
spec:
  eventTypes: ["alert.*"]
  secretRefs: [{name: slack}]
  url: '{{ secret "SLACK_URL" }}'
  payloadTemplate: |
    {"text": "*{{ eventType }}*\n{{ .message | trunc 3000 | replace "&" "&amp;" | replace "<" "&lt;" | replace ">" "&gt;" }}"}
  signing: {disabled: true}
  delivery: {ratePerSecond: 1}
