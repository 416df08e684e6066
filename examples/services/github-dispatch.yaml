# Starts a repository's workflows that have `on: repository_dispatch`. The token needs write access to its contents.
# GitHub answers 204, takes an event_type of up to 100 characters and a client_payload of up to ten fields and 64 KB,
# and asks for one write at a time, a second apart. It throttles with 403 or 429, not always with Retry-After.
#   kubectl create secret generic github-dispatch --from-literal=GITHUB_TOKEN=github_pat_…
#   kubectl label secret github-dispatch hookyard.dev/usable=true
apiVersion: hookyard.dev/v1alpha1
kind: WebhookTrigger
metadata:
  name: github-dispatch
spec:
  eventTypes: ["release.*"]
  secretRefs: [{name: github-dispatch}]
  url: https://api.github.com/repos/OWNER/REPOSITORY/dispatches
  headers:
    Authorization: Bearer {{ secret "GITHUB_TOKEN" }}
    Accept: application/vnd.github+json
    X-GitHub-Api-Version: "2022-11-28"
  payloadTemplate: |
    {"event_type": "{{ eventType | trunc 100 }}", "client_payload": {"id": "{{ deliveryId }}", "data": {{ . }}}}
  response:
    retryWhen: status >= 500 || (status == 403 && body.contains('rate limit'))
  retry: {schedule: [1m, 2m, 5m, 15m, 1h, 1h, 6h]}
  signing: {disabled: true}
  delivery: {maxInFlight: 1, ratePerSecond: 1, circuitBreaker: {failures: 3}}
