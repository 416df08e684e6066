# A call at 03:00 Prague time, every night.
apiVersion: hookyard.dev/v1alpha1
kind: WebhookTrigger
metadata:
  name: nightly
spec:
  schedules:
    - name: nightly
      cron: "0 3 * * *"
      timeZone: Europe/Prague
      data: '{"report": "daily"}'
  url: https://example.com/reports/{{ .report }}?day={{ date "2006-01-02" createdAt }}
