# Installs Hookyard from your clone of its repository.
apiVersion: argoproj.io/v1alpha1
kind: Application
metadata: {name: hookyard, namespace: argocd}
spec:
  project: default
  source:
    repoURL: https://git.example.com/platform/hookyard
    targetRevision: main
    path: charts/hookyard
    helm:
      valuesObject:
        image: {repository: registry.example.com/hookyard}
  destination: {server: "https://kubernetes.default.svc", namespace: hookyard}
  syncPolicy:
    automated: {prune: true, selfHeal: true}
    syncOptions: [CreateNamespace=true]
  # Kubernetes fills in the rules of this aggregated role.
  ignoreDifferences:
    - {group: rbac.authorization.k8s.io, kind: ClusterRole, name: hookyard-watcher, jsonPointers: [/rules]}
