{{- define "hookyard.name" -}}
{{- default .Chart.Name .Values.nameOverride | trunc 63 | trimSuffix "-" }}
{{- end }}

{{- define "hookyard.fullname" -}}
{{- $name := include "hookyard.name" . }}
{{- $joined := ternary .Release.Name (printf "%s-%s" .Release.Name $name) (contains $name .Release.Name) }}
{{- default $joined .Values.fullnameOverride | trunc 63 | trimSuffix "-" }}
{{- end }}

{{- define "hookyard.serviceAccountName" -}}
{{- default (include "hookyard.fullname" .) .Values.serviceAccount.name }}
{{- end }}

{{- define "hookyard.selectorLabels" -}}
app.kubernetes.io/name: {{ include "hookyard.name" . }}
app.kubernetes.io/instance: {{ .Release.Name }}
{{- end }}

{{- define "hookyard.labels" -}}
{{ include "hookyard.selectorLabels" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
helm.sh/chart: {{ printf "%s-%s" .Chart.Name .Chart.Version | replace "+" "_" }}
{{- with .Values.commonLabels }}
{{ toYaml . }}
{{- end }}
{{- end }}

{{- /* The metadata of an object in the release's namespace that has the release's full name. */}}
{{- define "hookyard.metadata" -}}
name: {{ include "hookyard.fullname" . }}
namespace: {{ .Release.Namespace }}
labels: {{- include "hookyard.labels" . | nindent 2 }}
{{- end }}

{{- /* Keeps Helm, Argo CD and Flux from deleting what holds users' data. */}}
{{- define "hookyard.keep" -}}
helm.sh/resource-policy: keep
argocd.argoproj.io/sync-options: Prune=false,Delete=false
kustomize.toolkit.fluxcd.io/prune: disabled
{{- end }}

{{- /* Starts a ClusterRole. It takes the root context and the name's suffix. */}}
{{- define "hookyard.clusterRole" -}}
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ include "hookyard.fullname" (first .) }}-{{ last . }}
  labels: {{- include "hookyard.labels" (first .) | nindent 4 }}
{{- end }}

{{- /* Gives a role to the operator: in one namespace, or with none in all. */}}
{{- define "hookyard.binding" -}}
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ if .namespace }}RoleBinding{{ else }}ClusterRoleBinding{{ end }}
metadata:
  name: {{ .name }}
  {{- with .namespace }}
  namespace: {{ . | quote }}
  {{- end }}
  labels: {{- include "hookyard.labels" .root | nindent 4 }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: {{ .kind | default "ClusterRole" }}
  name: {{ .role | default .name }}
subjects:
  - kind: ServiceAccount
    name: {{ include "hookyard.serviceAccountName" .root }}
    namespace: {{ .root.Release.Namespace }}
{{- end }}

{{- /* A size such as 2Gi, or a number, which Helm would otherwise print with an exponent. */}}
{{- define "hookyard.size" -}}
{{ if kindIs "string" . }}{{ . }}{{ else }}{{ int64 . }}{{ end }}
{{- end }}

{{- /* OpenShift gives each namespace its own ids and refuses others, so there the image's are left out. */}}
{{- define "hookyard.podSecurityContext" -}}
{{- $context := deepCopy (.Values.podSecurityContext | default dict) }}
{{- $setting := toString .Values.openShift }}
{{- if or (eq $setting "true") (and (ne $setting "false") (.Capabilities.APIVersions.Has "security.openshift.io/v1")) }}
{{- range $field := list "runAsUser" "runAsGroup" "fsGroup" }}
{{- if eq (int64 (get $context $field)) 65532 }}{{ $_ := unset $context $field }}{{ end }}
{{- end }}
{{- end }}
{{- toYaml $context }}
{{- end }}
