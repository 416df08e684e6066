apiVersion: v2
name: hookyard
description: A Kubernetes operator that sends webhooks and never loses one
type: application
version: 0.2.0
appVersion: 0.2.0
kubeVersion: ">=1.31.0-0"
keywords: [webhooks, cloudevents, operator]
