# Tells Slack when a Deployment gets a new image. See slack.yaml for the Secret.
apiVersion: hookyard.dev/v1alpha1
kind: WebhookTrigger
metadata:
  name: rollout-to-slack
spec:
  resources:
    - {apiVersion: apps/v1, kind: Deployment, operations: [Update]}
  filter: >-
    object.spec.template.spec.containers.map(c, c.image) !=
    oldObject.spec.template.spec.containers.map(c, c.image)
  secretRefs: [{name: slack}]
  url: '{{ secret "SLACK_URL" }}'
  payloadTemplate: |
    {"text": "{{ eventSubject }} is rolling out{{ range resource.spec.template.spec.containers }} `{{ .image }}`{{ end }}"}
  signing: {disabled: true}
