{{- if .Values.serviceAccount.create }}
apiVersion: v1
kind: ServiceAccount
metadata:
  name: {{ include "hookyard.serviceAccountName" . }}
  namespace: {{ .Release.Namespace }}
  labels: {{- include "hookyard.labels" . | nindent 4 }}
  {{- with .Values.serviceAccount.annotations }}
  annotations: {{- toYaml . | nindent 4 }}
  {{- end }}
{{- end }}
{{- if .Values.rbac.create }}
{{- $name := include "hookyard.fullname" . }}
---
{{ include "hookyard.clusterRole" (list . "operator") }}
rules:
  # Load triggers, and confirm that one is deleted. Their specs are never written.
  - apiGroups: [hookyard.dev]
    resources: [webhooktriggers]
    verbs: [get, list, watch]
  # Make dead letters, see their annotations, and delete the old ones.
  - apiGroups: [hookyard.dev]
    resources: [faileddeliveries]
    verbs: [get, list, watch, create, delete]
  # See queries, and delete those that are left.
  - apiGroups: [hookyard.dev]
    resources: [deliveryqueries]
    verbs: [list, watch, delete]
  # Write conditions, counters, the outcomes of requests and the answers to queries.
  - apiGroups: [hookyard.dev]
    resources: [webhooktriggers/status, faileddeliveries/status, deliveryqueries/status]
    verbs: [update]
  # Read labelled Secrets (RBAC cannot narrow by label), and make and rotate signing Secrets.
  - apiGroups: [""]
    resources: [secrets]
    verbs: [get, list, watch, create, update]
  # See whether a trigger's ServiceAccount still exists.
  - apiGroups: [""]
    resources: [serviceaccounts]
    verbs: [get]
  # Tell `kubectl describe` what happened.
  - apiGroups: [events.k8s.io]
    resources: [events]
    verbs: [create]
  {{- range .Values.watchKinds }}
  # From the value watchKinds.
  - apiGroups: {{ toJson .apiGroups }}
    resources: {{ toJson .resources }}
    verbs: [list, watch]
  {{- end }}
---
# Kinds that triggers may watch: the rules of every ClusterRole with this label.
{{ include "hookyard.clusterRole" (list . "watcher") }}
aggregationRule:
  clusterRoleSelectors:
    - matchLabels:
        hookyard.dev/aggregate-to-watcher: "true"
{{- range $namespace := .Values.watchNamespaces | default (list "") }}
---
{{ include "hookyard.binding" (dict "root" $ "namespace" $namespace "name" (printf "%s-operator" $name)) }}
---
{{ include "hookyard.binding" (dict "root" $ "namespace" $namespace "name" (printf "%s-watcher" $name)) }}
---
# Triggers may watch what the built-in `view` role reads.
{{ include "hookyard.binding" (dict "root" $ "namespace" $namespace "name" (printf "%s-watcher-view" $name) "role" "view") }}
{{- end }}
---
{{ include "hookyard.clusterRole" (list . "reviewer") }}
rules:
  # Find out who a caller is.
  - apiGroups: [authentication.k8s.io]
    resources: [tokenreviews]
    verbs: [create]
  # Find out what a caller, or a trigger's ServiceAccount, may do.
  - apiGroups: [authorization.k8s.io]
    resources: [subjectaccessreviews]
    verbs: [create]
  # Rows belong to a namespace's UID, and the store to that of kube-system. `namespaceSelector` follows their labels.
  - apiGroups: [""]
    resources: [namespaces]
    verbs: [get, list, watch]
    {{- with .Values.watchNamespaces }}
    resourceNames: {{ append . "kube-system" | uniq | toJson }}
    {{- end }}
---
{{ include "hookyard.binding" (dict "root" . "name" (printf "%s-reviewer" $name)) }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {{- include "hookyard.metadata" . | nindent 2 }}
rules:
  # Make and read the operator's own keys. RBAC cannot narrow `create` by name.
  - apiGroups: [""]
    resources: [secrets]
    verbs: [create]
  - apiGroups: [""]
    resources: [secrets]
    resourceNames: [{{ $name }}-keys]
    verbs: [get]
  {{- if .Values.store.postgres.existingSecret }}
  # Elect a leader among the replicas.
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [create]
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    resourceNames: [{{ $name }}]
    verbs: [get, update]
  {{- end }}
---
{{ include "hookyard.binding" (dict "root" . "namespace" .Release.Namespace "name" $name "kind" "Role") }}
{{- end }}
