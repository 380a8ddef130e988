# One estimator. An overlay gives it a name, the ConfigMap `grid` and the Secret `mqtt`.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [estimator.yaml, service.yaml, network-policy.yaml]
labels:
  - pairs: {app.kubernetes.io/name: gridtrack}
    includeSelectors: true
