{{- if .Values.rbac.create }}
# Bind this in a namespace to let an application post events there.
{{ include "hookyard.clusterRole" (list . "event-sender") }}
rules:
  - apiGroups: [hookyard.dev]
    resources: [events]
    verbs: [create]
---
# Reads dead letters and the attempt log, and so events' data.
{{ include "hookyard.clusterRole" (list . "dead-letter-viewer") }}
rules:
  - apiGroups: [hookyard.dev]
    resources: [webhooktriggers, faileddeliveries, attempts]
    verbs: [get, list, watch]
  - apiGroups: [hookyard.dev]
    resources: [deliveryqueries]
    verbs: [get, list, watch, create, delete]
---
# Also replays and discards them. Bulk requests are annotations on triggers, so it can edit those.
{{ include "hookyard.clusterRole" (list . "dead-letter-manager") }}
rules:
  - apiGroups: [hookyard.dev]
    resources: [webhooktriggers, faileddeliveries, attempts]
    verbs: [get, list, watch]
  - apiGroups: [hookyard.dev]
    resources: [deliveryqueries]
    verbs: [get, list, watch, create, delete]
  - apiGroups: [hookyard.dev]
    resources: [faileddeliveries]
    verbs: [patch, update, delete, deletecollection]
  - apiGroups: [hookyard.dev]
    resources: [webhooktriggers]
    verbs: [patch]
{{- if .Values.rbac.aggregate }}
---
{{ include "hookyard.clusterRole" (list . "aggregate-to-view") }}
    rbac.authorization.k8s.io/aggregate-to-view: "true"
rules:
  - apiGroups: [hookyard.dev]
    resources: [webhooktriggers]
    verbs: [get, list, watch]
---
# FailedDeliveries hold payloads, so `view` does not get them. No user role may create one.
{{ include "hookyard.clusterRole" (list . "aggregate-to-edit") }}
    rbac.authorization.k8s.io/aggregate-to-edit: "true"
rules:
  - apiGroups: [hookyard.dev]
    resources: [webhooktriggers]
    verbs: [get, list, watch, create, patch, update, delete, deletecollection]
  - apiGroups: [hookyard.dev]
    resources: [faileddeliveries]
    verbs: [get, list, watch, patch, update, delete, deletecollection]
  # With these, a namespace's admin may bind the roles above.
  - apiGroups: [hookyard.dev]
    resources: [attempts]
    verbs: [get, list, watch]
  - apiGroups: [hookyard.dev]
    resources: [deliveryqueries]
    verbs: [get, list, watch, create, delete]
  - apiGroups: [hookyard.dev]
    resources: [events]
    verbs: [create]
{{- end }}
{{- end }}
