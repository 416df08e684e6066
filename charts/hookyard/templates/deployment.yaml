{{- $postgres := .Values.store.postgres.existingSecret }}
{{- $replicas := int .Values.replicaCount }}
{{- $scheme := ternary "HTTP" "HTTPS" (empty .Values.tls.existingSecret) }}
{{- if and (gt $replicas 1) (not $postgres) }}
{{- fail "replicaCount over 1 needs PostgreSQL, because a SQLite file has one writer: set store.postgres.existingSecret" }}
{{- end }}
{{- if and .Values.extraCA.configMap .Values.extraCA.secret }}
{{- fail "set either extraCA.configMap or extraCA.secret" }}
{{- end }}
{{- $extraCA := or .Values.extraCA.configMap .Values.extraCA.secret }}
apiVersion: apps/v1
kind: Deployment
metadata: {{- include "hookyard.metadata" . | nindent 2 }}
spec:
  replicas: {{ $replicas }}
  strategy:
    {{- if $postgres }}
    type: RollingUpdate
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
    {{- else }}
    type: Recreate
    {{- end }}
  selector:
    matchLabels: {{- include "hookyard.selectorLabels" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "hookyard.labels" . | nindent 8 }}
        {{- with .Values.podLabels }}{{ toYaml . | nindent 8 }}{{ end }}
      {{- with .Values.podAnnotations }}
      annotations: {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      serviceAccountName: {{ include "hookyard.serviceAccountName" . }}
      # A Service named hookyard would inject HOOKYARD_… variables, which are flags.
      enableServiceLinks: false
      terminationGracePeriodSeconds: {{ int .Values.terminationGracePeriodSeconds }}
      securityContext: {{- include "hookyard.podSecurityContext" . | nindent 8 }}
      {{- range $field := list "imagePullSecrets" "priorityClassName" "nodeSelector" "tolerations" "affinity" "topologySpreadConstraints" }}
      {{- with index $.Values $field }}{{ dict $field . | toYaml | nindent 6 }}{{ end }}
      {{- end }}
      {{- if and (gt $replicas 1) (not .Values.topologySpreadConstraints) }}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {{- include "hookyard.selectorLabels" . | nindent 14 }}
      {{- end }}
      containers:
        - name: hookyard
          {{- with .Values.image }}
          image: "{{ .repository }}{{ if .digest }}@{{ .digest }}{{ else }}:{{ .tag | default $.Chart.AppVersion }}{{ end }}"
          imagePullPolicy: {{ .pullPolicy }}
          {{- end }}
          args:
            - run
            - --namespace={{ .Release.Namespace }}
            - --instance={{ include "hookyard.fullname" . }}
            {{- if not $postgres }}
            - --store=/data/hookyard.db
            {{- end }}
            {{- if .Values.store.adopt }}
            - --adopt-store
            {{- end }}
            {{- with .Values.watchNamespaces }}
            - --watch-namespaces={{ join "," . }}
            {{- end }}
            {{- with .Values.egress.allow }}
            - {{ printf "--egress-allow=%s" (join "," .) | quote }}
            {{- end }}
            {{- if .Values.egress.requireHttps }}
            - --require-https
            {{- end }}
            {{- if $extraCA }}
            - --extra-ca-file=/etc/hookyard/extra-ca/{{ .Values.extraCA.key }}
            {{- end }}
            {{- if .Values.tls.existingSecret }}
            - --tls-cert=/etc/hookyard/tls/tls.crt
            - --tls-key=/etc/hookyard/tls/tls.key
            {{- end }}
            - --max-namespace-bytes={{ include "hookyard.size" .Values.limits.maxNamespaceBytes }}
            {{- with .Values.limits.maxStoreBytes }}
            - --max-store-bytes={{ include "hookyard.size" . }}
            {{- end }}
            - --max-dead-letters={{ int64 .Values.limits.maxDeadLetters }}
            - --attempt-log-limit={{ int64 .Values.attemptLog.limit }}
            - --attempt-log-age={{ .Values.attemptLog.age }}
            {{- with .Values.clusterName }}
            - {{ printf "--cluster-name=%s" . | quote }}
            {{- end }}
            - {{ printf "--jwt-issuer=%s" .Values.jwt.issuer | quote }}
            - {{ printf "--environment=%s" .Values.jwt.environment | quote }}
            - --log-format={{ .Values.log.format }}
            - --log-level={{ .Values.log.level }}
          env:
            - name: HOOKYARD_LISTEN
              value: ":8080"
            {{- if $postgres }}
            - name: HOOKYARD_STORE
              valueFrom:
                secretKeyRef: {name: {{ quote $postgres }}, key: {{ quote .Values.store.postgres.key }}}
            {{- end }}
            {{- range $name, $value := dict "HTTP_PROXY" .Values.proxy.http "HTTPS_PROXY" .Values.proxy.https "NO_PROXY" .Values.proxy.noProxy }}
            {{- if $value }}
            - name: {{ $name }}
              value: {{ quote $value }}
            {{- end }}
            {{- end }}
            {{- with .Values.extraEnv }}{{ toYaml . | nindent 12 }}{{ end }}
          ports:
            - {name: api, containerPort: 8080}
          livenessProbe:
            httpGet: {path: /healthz, port: api, scheme: {{ $scheme }}}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: api, scheme: {{ $scheme }}}
            periodSeconds: 2
            timeoutSeconds: 5
          {{- if $postgres }}
          # The pod goes on serving until the Service has stopped sending it connections.
          lifecycle:
            preStop:
              sleep: {seconds: 5}
          {{- end }}
          securityContext: {{- toYaml .Values.securityContext | nindent 12 }}
          resources: {{- toYaml .Values.resources | nindent 12 }}
          {{- $mounts := .Values.extraVolumeMounts }}
          {{- $volumes := .Values.extraVolumes }}
          {{- if not $postgres }}
          {{- $claim := .Values.store.sqlite.existingClaim | default (include "hookyard.fullname" .) }}
          {{- $mounts = append $mounts (dict "name" "data" "mountPath" "/data") }}
          {{- $volumes = append $volumes (dict "name" "data" "persistentVolumeClaim" (dict "claimName" $claim)) }}
          {{- end }}
          {{- $files := dict }}
          {{- with .Values.tls.existingSecret }}{{ $_ := set $files "tls" (dict "secret" (dict "secretName" .)) }}{{ end }}
          {{- with .Values.extraCA.secret }}{{ $_ := set $files "extra-ca" (dict "secret" (dict "secretName" .)) }}{{ end }}
          {{- with .Values.extraCA.configMap }}{{ $_ := set $files "extra-ca" (dict "configMap" (dict "name" .)) }}{{ end }}
          {{- with .Values.store.postgres.caSecret }}
          {{- $_ := set $files "postgres" (dict "secret" (dict "secretName" . "items" (list (dict "key" "ca.crt" "path" "ca.crt")))) }}
          {{- end }}
          {{- range $name, $source := $files }}
          {{- $mounts = append $mounts (dict "name" $name "mountPath" (printf "/etc/hookyard/%s" $name) "readOnly" true) }}
          {{- $volumes = append $volumes (set $source "name" $name) }}
          {{- end }}
          {{- with $mounts }}
          volumeMounts: {{- toYaml . | nindent 12 }}
          {{- end }}
      {{- with $volumes }}
      volumes: {{- toYaml . | nindent 8 }}
      {{- end }}
