# The admin port has no authentication, so only the namespace that runs
# Prometheus and the backends' preStop hooks may reach it. The kubelet's probes
# are always allowed.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: ringway
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: ringway
  policyTypes: [Ingress]
  ingress:
    - ports:
        - port: http
    - ports:
        - port: admin
      from:
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: monitoring
        - podSelector:
            matchLabels:
              ringway/upstream: "true"
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: ringway-store
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: ringway-store
  policyTypes: [Ingress]
  ingress:
    - ports:
        - port: redis
      from:
        - podSelector:
            matchLabels:
              app.kubernetes.io/name: ringway
