# A Discord webhook, with its id and token as two secrets in the URL:
#   kubectl create secret generic discord --from-literal=DISCORD_ID=… --from-literal=DISCORD_TOKEN=…
#   kubectl label secret discord hookyard.dev/usable=true
apiVersion: hookyard.dev/v1alpha1
kind: WebhookTrigger
metadata:
  name: discord
spec:
  eventTypes: ["alert.*"]
  secretRefs: [{name: discord}]
  url: https://discord.com/api/webhooks/{{ secret "DISCORD_ID" }}/{{ secret "DISCORD_TOKEN" }}
  payloadTemplate: |
    {"content": "**{{ eventType }}**\n{{ .message | trunc 1800 }}", "allowed_mentions": {"parse": []}}
  signing: {disabled: true}
  delivery: {ratePerSecond: 0.5}
