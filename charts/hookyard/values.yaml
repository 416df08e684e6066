image:
  # A released chart names its own image. From a clone, `docker build` one, and load it into the cluster or push it to your registry.
  repository: hookyard
  # Default: the chart's appVersion.
  tag: ""
  # Takes the place of the tag, as sha256:…
  digest: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []

# More than 1 needs store.postgres.
replicaCount: 1

nameOverride: ""
fullnameOverride: ""

crds:
  # Install and upgrade the CRDs with the chart. Uninstalling keeps them.
  enabled: true

store:
  # Used unless postgres.existingSecret is set. Uninstalling keeps the volume.
  sqlite:
    size: 10Gi
    # Default: the cluster's. It must be block storage: SQLite's locks and log are not safe on NFS.
    storageClassName: ""
    accessMode: ReadWriteOnce
    # Use this PersistentVolumeClaim, and make none.
    existingClaim: ""
  postgres:
    # A Secret with a postgres:// URL. CloudNativePG's <cluster>-app works as it is.
    existingSecret: ""
    key: uri
    # A Secret whose ca.crt is mounted, for sslmode=verify-full&sslrootcert=/etc/hookyard/postgres/ca.crt in the URL.
    caSecret: ""
  # Take over a store from another cluster, or the rows of restored namespaces. Set it for one start.
  adopt: false

# Serve only these namespaces, and get no rights in any other. They must exist. Default: all.
watchNamespaces: []

# Kinds that triggers may watch, beyond those that the built-in `view` role reads.
watchKinds: []
#  - apiGroups: [cert-manager.io]
#    resources: [certificates]

egress:
  # CIDRs and host patterns that webhooks may go to although they are not public, such as "*.svc.cluster.local".
  allow: []
  # Refuse destinations with plain HTTP.
  requireHttps: false

# The proxy for webhooks. The API server is always reached directly.
proxy:
  http: ""
  https: ""
  noProxy: ""

# Further certificate authorities to trust for all webhooks, from a ConfigMap or a Secret.
extraCA:
  configMap: ""
  secret: ""
  key: ca.crt

tls:
  # A kubernetes.io/tls Secret. With it the operator's port serves HTTPS, and follows renewals.
  existingSecret: ""

limits:
  # The most that one namespace's waiting events, dead letters and attempt logs may take. The logs give way first.
  maxNamespaceBytes: 2Gi
  # The same for all namespaces together. Set it with PostgreSQL, whose volume the operator cannot see, to about half of
  # that volume. With SQLite the operator measures its own.
  maxStoreBytes: ""
  # The most FailedDeliveries in the cluster. Further dead letters wait in the store.
  maxDeadLetters: 10000

# What is kept of each trigger's attempts. As many failures again are kept apart from those.
attemptLog:
  limit: 1000
  age: 7d

# What `clusterName` is in templates, so that a message can say where it comes from.
clusterName: ""

# Claims of the tokens that the `jwt` helper makes.
jwt:
  issuer: hookyard
  environment: default

log:
  # text or json.
  format: text
  # error, warn, info, or debug for a line on each attempt.
  level: info

serviceAccount:
  create: true
  # Default: the release's full name.
  name: ""
  annotations: {}

rbac:
  create: true
  # Add triggers to the built-in `view` and `edit` roles, and FailedDeliveries to `edit`.
  aggregate: true

service:
  type: ClusterIP
  port: 8080
  annotations: {}

resources:
  requests:
    cpu: 50m
    memory: 64Mi
  limits:
    memory: 512Mi

# Leave out the ids 65532 below, so that OpenShift gives the pod its own: true, false, or auto to ask the cluster.
openShift: auto
podSecurityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  fsGroup: 65532
  fsGroupChangePolicy: OnRootMismatch
  seccompProfile:
    type: RuntimeDefault
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities:
    drop: [ALL]

# The pod stops as soon as its requests in flight have ended, and one may take 2 minutes.
terminationGracePeriodSeconds: 135

commonLabels: {}
podLabels: {}
podAnnotations: {}
priorityClassName: ""
nodeSelector: {}
tolerations: []
affinity: {}
# Default with several replicas: spread over nodes where possible.
topologySpreadConstraints: []
extraEnv: []
extraVolumes: []
extraVolumeMounts: []

# Made with more than one replica.
podDisruptionBudget:
  enabled: true
  maxUnavailable: 1

networkPolicy:
  enabled: false
  # Who may reach the operator's port, as NetworkPolicy peers. Default: every pod in the cluster.
  from: []
  # NetworkPolicy egress rules. They must let DNS, the API server, the database and the receivers through.
  # Default: egress is not limited.
  egress: []

# These two need the Prometheus Operator's CRDs.
serviceMonitor:
  enabled: false
  labels: {}
  interval: 30s
  # How to verify the operator's certificate, if tls.existingSecret is set.
  tlsConfig: {}
prometheusRule:
  enabled: false
  labels: {}

# A ConfigMap for Grafana's sidecar.
grafanaDashboard:
  enabled: false
  labels:
    grafana_dashboard: "1"
