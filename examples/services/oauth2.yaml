# An API that wants a token from OAuth2's client credentials grant.
#   kubectl create secret generic client --from-literal=CLIENT_ID=… --from-literal=CLIENT_SECRET=…
#   kubectl label secret client hookyard.dev/usable=true
apiVersion: hookyard.dev/v1alpha1
kind: WebhookTrigger
metadata:
  name: oauth2
spec:
  eventTypes: ["order.*"]
  url: https://api.example.com/orders
  oauth2:
    tokenUrl: https://id.example.com/token
    secretRef: {name: client}
    scopes: [orders.write]
    params: {audience: "https://api.example.com"}
  delivery: {circuitBreaker: {}}
