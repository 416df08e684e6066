# A Node that has not been Ready for five minutes, and its return. Nodes are in no namespace, so it needs a
# ServiceAccount that may read them:
#   kubectl create clusterrolebinding node-reader --clusterrole node-reader --serviceaccount NAMESPACE:node-reader
apiVersion: hookyard.dev/v1alpha1
kind: WebhookTrigger
metadata:
  name: node-not-ready
spec:
  resources:
    - {apiVersion: v1, kind: Node, includeExisting: true}
  serviceAccountName: node-reader
  alert:
    # A Node whose kubelet has gone silent is Unknown, and not False.
    when: "!object.?status.?conditions.orValue([]).exists(c, c.type == 'Ready' && c.status == 'True')"
    for: 5m
    keepFiringFor: 2m
  url: https://example.com/alerts
  payloadTemplate: |
    {"text": "Node {{ eventSubject }} {{ if eq .operation "Firing" }}has not been Ready since {{ .since }}{{ else }}is Ready again, or gone{{ end }}"}
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: node-reader
---
# The label lets the operator read Nodes too.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: node-reader
  labels: {hookyard.dev/aggregate-to-watcher: "true"}
rules:
  - {apiGroups: [""], resources: [nodes], verbs: [list, watch]}
