# Teaches Argo CD a trigger's health. Merge it into the ConfigMap that is there:
#   kubectl patch configmap argocd-cm -n argocd --patch-file argocd-health.yaml
apiVersion: v1
kind: ConfigMap
metadata: {name: argocd-cm, namespace: argocd}
data:
  resource.customizations.health.hookyard.dev_WebhookTrigger: |
    local health = {status = "Progressing", message = "Waiting for Hookyard"}
    if obj.status == nil or obj.status.observedGeneration ~= obj.metadata.generation then
      return health
    end
    for _, condition in ipairs(obj.status.conditions or {}) do
      if condition.type == "Ready" then
        health.message = condition.message
        if condition.status ~= "True" then
          health.status = "Degraded"
        elseif obj.spec.suspend then
          health.status = "Suspended"
        else
          health.status = "Healthy"
        end
      end
    end
    return health
