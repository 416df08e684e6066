# Installs Hookyard from your clone of its repository, and then the triggers in your own.
apiVersion: source.toolkit.fluxcd.io/v1
kind: GitRepository
metadata: {name: hookyard, namespace: flux-system}
spec:
  interval: 1h
  url: https://git.example.com/platform/hookyard
  ref: {branch: main}
---
apiVersion: helm.toolkit.fluxcd.io/v2
kind: HelmRelease
metadata: {name: hookyard, namespace: flux-system}
spec:
  interval: 1h
  releaseName: hookyard
  targetNamespace: hookyard
  install: {createNamespace: true}
  chart:
    spec:
      chart: charts/hookyard
      sourceRef: {kind: GitRepository, name: hookyard}
  values:
    image: {repository: registry.example.com/hookyard}
---
apiVersion: kustomize.toolkit.fluxcd.io/v1
kind: Kustomization
metadata: {name: triggers, namespace: flux-system}
spec:
  interval: 10m
  # It fails until the CRDs are there, and tries again.
  retryInterval: 30s
  sourceRef: {kind: GitRepository, name: flux-system}
  path: ./triggers
  prune: true
  # Waits until every trigger is Ready, and fails on one that is not valid.
  wait: true
  timeout: 2m
