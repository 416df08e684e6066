# For a receiver of Upstack webhooks. A user's email and phone leave only as hashes.
# To keep the key that the receiver has, put it in a Secret as SIGNING_SECRET and name that in signing.secretRef.
apiVersion: hookyard.dev/v1alpha1
kind: WebhookTrigger
metadata:
  name: upstack
spec:
  eventTypes: ["*"]
  url: https://example.com/upstack
  headers:
    X-Upstack-Signature: sha256={{ hmac_sha256 "SIGNING_SECRET" }}
    X-Upstack-Event-Id: '{{ eventId }}'
    X-Upstack-Event-Type: '{{ eventType }}'
    X-Upstack-Timestamp: '{{ timestamp }}'
  payloadTemplate: |
    {
      "event_id": {{ eventId }},
      "event_type": {{ eventType }},
      "timestamp": {{ createdAt }},
      {{- if ne .pixel_id nil }}
      "pixel_id": {{ .pixel_id }},
      {{- end }}
      {{- if ne .session_id nil }}
      "session_id": {{ .session_id }},
      {{- end }}
      "user": {
        {{- $comma := false }}
        {{- range $key, $value := .user }}
          {{- $private := eq $key "email" "phone" }}
          {{- if and $private (not $value) }}{{ continue }}{{ end }}
          {{- if $comma }}, {{ end }}{{ $comma = true }}
          {{- if $private }}"{{ $key }}_hash": "sha256:{{ sha256 $value }}"{{ else }}{{ $key }}: {{ $value }}{{ end }}
        {{- end -}}
      },
      "properties": {{ .properties }},
      "context": {{ .context }},
      "attribution": {{ .attribution }}
    }
  timeout: 10s
  retry:
    schedule: [1s, 5s, 30s, 2m, 10m]
