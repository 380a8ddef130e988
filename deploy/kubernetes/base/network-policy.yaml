# HTTP has no login, so only the namespace `monitoring` may reach it.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: gridtrack
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: gridtrack}
  policyTypes: [Ingress]
  ingress:
    - from:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: monitoring}
      ports:
        - {port: http}
