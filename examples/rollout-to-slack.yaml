# Tells Slack when a Deployment starts to roll out a new image. See slack.yaml for the Secret.
apiVersion: hookyard.dev/v1alpha1
kind: WebhookTrigger
metadata:
  name: rollout-to-slack
spec:
  resources:
    - {apiVersion: apps/v1, kind: Deployment, operations: [Update]}
  # A paused Deployment rolls out when it is resumed, if its Pods are out of date or its controller has yet to say.
  filter: >-
    !object.spec.?paused.orValue(false) && (
      object.spec.template.spec.containers.map(c, c.image) !=
      oldObject.spec.template.spec.containers.map(c, c.image) ||
      object.spec.template.spec.?initContainers.orValue([]).map(c, c.image) !=
      oldObject.spec.template.spec.?initContainers.orValue([]).map(c, c.image) ||
      oldObject.spec.?paused.orValue(false) && (
        oldObject.?status.?updatedReplicas.orValue(0) < oldObject.?status.?replicas.orValue(0) ||
        oldObject.?status.?observedGeneration.orValue(0) < oldObject.metadata.generation))
  secretRefs: [{name: slack}]
  url: '{{ secret "SLACK_URL" }}'
  payloadTemplate: |
    {{- $pod := resource.spec.template.spec -}}
    {"text": "{{ eventSubject }} is rolling out{{ range $pod.initContainers }} `{{ .image }}`{{ end }}{{ range $pod.containers }} `{{ .image }}`{{ end }}"}
  signing: {disabled: true}
