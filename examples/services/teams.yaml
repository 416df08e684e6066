# A Teams workflow that starts with "When a Teams webhook request is received". It takes an Adaptive Card of up to
# 28 KB, and answers 202 before the flow runs, so a card that the flow refuses shows only in its run history. The older
# connectors take four requests a second, and report throttling inside a 200. The URL is a credential:
#   kubectl create secret generic teams --from-literal=TEAMS_URL='https://…'
#   kubectl label secret teams hookyard.dev/usable=true
apiVersion: hookyard.dev/v1alpha1
kind: WebhookTrigger
metadata:
  name: teams
spec:
  eventTypes: ["alert.*"]
  secretRefs: [{name: teams}]
  url: '{{ secret "TEAMS_URL" }}'
  payloadTemplate: |
    {
      "type": "message",
      "attachments": [{
        "contentType": "application/vnd.microsoft.card.adaptive",
        "content": {
          "type": "AdaptiveCard",
          "version": "1.4",
          "body": [
            {"type": "TextBlock", "weight": "Bolder", "text": "{{ eventType }}"},
            {"type": "TextBlock", "wrap": true, "text": "{{ .message | trunc 4000 }}"}
          ]
        }
      }]
    }
  response:
    successWhen: status == 202 || (status == 200 && !body.contains('error'))
    retryWhen: status >= 500 || body.matches('HTTP error (429|5[0-9][0-9])')
  signing: {disabled: true}
  delivery: {ratePerSecond: 1, circuitBreaker: {}}
